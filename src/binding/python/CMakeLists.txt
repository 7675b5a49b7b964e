# Lets `python -m sstepcg compare` count the reductions of any solver
add_library(sstepcg_pmpi SHARED ${PROJECT_SOURCE_DIR}/src/benchmarks/reductions.cpp)
target_link_libraries(sstepcg_pmpi PRIVATE PETSc::PETSc)

if(SKBUILD)
  set_property(TARGET sstepcg PROPERTY VERSION) # a wheel holds no links
  set_property(TARGET sstepcg PROPERTY SOVERSION)
  install(TARGETS sstepcg sstepcg_pmpi LIBRARY DESTINATION sstepcg)
else() # the same package under python/ in the build folder, made of links
  file(GLOB files CONFIGURE_DEPENDS sstepcg/*.py)
  file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/python/sstepcg)
  set(libraries ${PROJECT_BINARY_DIR}/libsstepcg ${PROJECT_BINARY_DIR}/libsstepcg_pmpi)
  list(TRANSFORM libraries APPEND ${CMAKE_SHARED_LIBRARY_SUFFIX})
  foreach(path ${files} ${libraries})
    get_filename_component(name ${path} NAME)
    file(CREATE_LINK ${path} ${PROJECT_BINARY_DIR}/python/sstepcg/${name} SYMBOLIC)
  endforeach()
endif()
