cmake_minimum_required(VERSION 3.20)

file(STRINGS include/sstepcg.h version REGEX "^#define SSTEPCG_VERSION_")
string(REGEX MATCHALL "[0-9]+" version "${version}")
list(JOIN version . version)
project(sstepcg VERSION ${version} DESCRIPTION "s-step preconditioned conjugate gradients for PETSc" LANGUAGES C CXX)

string(COMPARE EQUAL "${CMAKE_SOURCE_DIR}" "${PROJECT_SOURCE_DIR}" top_level)
option(SSTEPCG_BUILD_PROGRAMS "Build the tests, tutorials and benchmarks" ${top_level})
option(SSTEPCG_WERROR "Treat compiler warnings as errors" OFF)
option(SSTEPCG_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(top_level AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

add_compile_options("$<$<COMPILE_LANGUAGE:C,CXX>:-Wall;-Wextra;$<$<BOOL:${SSTEPCG_WERROR}>:-Werror>>")
if(SSTEPCG_SANITIZE)
  add_compile_options("$<$<COMPILE_LANGUAGE:C,CXX>:-fsanitize=address,undefined;-fno-sanitize-recover=all>")
  add_link_options(-fsanitize=address,undefined)
endif()

list(APPEND CMAKE_MODULE_PATH ${PROJECT_SOURCE_DIR}/cmake)
find_package(PETSc 3.18 REQUIRED)

add_subdirectory(src/ksp/impls/sstepcg)
if(SSTEPCG_BUILD_PROGRAMS)
  add_subdirectory(src/benchmarks)
endif()
