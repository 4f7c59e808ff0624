# Builds the vector engine, _gpuboson_cpu. If this fails, pyproject.toml installs without it.
#
# It is a top-level module so that it is still found when Python runs in a checkout, where the
# folder gpuboson/ hides the installed package.
cmake_minimum_required(VERSION 3.18...3.31)
project(gpuboson LANGUAGES CXX)

option(GPUBOSON_SANITIZE "Build with AddressSanitizer and UBSan, for the tests" OFF)

if(MSVC)
  message(FATAL_ERROR "The vector engine needs GCC or Clang, for their vector types.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

if(GPUBOSON_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -Og -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

nanobind_add_module(_gpuboson_cpu NOMINSIZE NOSTRIP
  cpu/module.cpp cpu/device_bindings.cpp cpu/matrix_bindings.cpp cpu/shot_bindings.cpp
  cpu/gate_bindings.cpp
  cpu/interferometer.cpp cpu/sums.cpp cpu/moment_sums.cpp cpu/look_ahead.cpp
  cpu/sweep.cpp cpu/fock.cpp cpu/fock_bindings.cpp cpu/progressive.cpp
  cpu/progressive_bindings.cpp)
target_link_libraries(_gpuboson_cpu PRIVATE Threads::Threads)
target_compile_definitions(_gpuboson_cpu PRIVATE GB_VERSION="${SKBUILD_PROJECT_VERSION_FULL}")
target_compile_options(_gpuboson_cpu PRIVATE -Wall)

# The module reports the constants that it was built with, as "kName=LITERAL,...". Python reads
# constants.h when it is imported, and refuses a module that was built with other values.
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS constants.h)
file(READ constants.h header)
string(REGEX MATCHALL "\nconstexpr [^;]+" constants "${header}")
list(TRANSFORM constants REPLACE "^.* ([A-Za-z0-9]+) = " "\\1=")
list(JOIN constants "," constants)
set_property(SOURCE cpu/module.cpp APPEND PROPERTY COMPILE_DEFINITIONS GB_CONSTANTS="${constants}")

# No -march=native and no -ffast-math: one install serves every node of a cluster, exactly.
function(add_instruction_set name lanes)
  add_library(${name} OBJECT cpu/isa.cpp)
  target_compile_definitions(${name} PRIVATE GB_ISA=${name} GB_LANES=${lanes})
  target_compile_options(${name} PRIVATE -Wall -ffp-contract=fast -fno-strict-aliasing
    -fno-tree-vectorize ${ARGN})  # the vectors are explicit; automatic ones slowed the draw
  target_link_libraries(_gpuboson_cpu PRIVATE ${name})
endfunction()

add_instruction_set(portable 2)

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" GPUBOSON_X86)
if(GPUBOSON_SANITIZE)
  # The layout of AVX-512 on any CPU, so that it is tested everywhere. AVX2 has the portable one.
  target_compile_definitions(_gpuboson_cpu PRIVATE GB_SANITIZE)
  add_instruction_set(eight_lanes 8 -Wno-psabi)
elseif(GPUBOSON_X86)
  target_compile_definitions(_gpuboson_cpu PRIVATE GB_X86)
  add_instruction_set(avx2 4 -mavx2 -mfma)
  add_instruction_set(avx512 8 -mavx2 -mfma -mavx512f)
endif()

install(TARGETS _gpuboson_cpu LIBRARY DESTINATION .)
