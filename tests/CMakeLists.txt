find_package(GTest CONFIG REQUIRED)

add_executable(test-dense dense.cpp)
target_link_libraries(test-dense PRIVATE sstepcg_dense GTest::gtest_main)

add_executable(test-solver main.cpp fixture.cpp backends.cpp contract.cpp counts.cpp hard_cases.cpp matrices.cpp options.cpp)
target_compile_definitions(test-solver PRIVATE SSTEPCG_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
target_compile_options(test-solver PRIVATE -O0) # quick to build; the library does the work
target_link_libraries(test-solver PRIVATE harness GTest::gmock)
