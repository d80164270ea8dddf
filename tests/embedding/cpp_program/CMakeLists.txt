# cmake -S . -B build -Dnetfield_DIR="$(python -c 'import netfield; print(netfield.get_cmake_dir())')"
cmake_minimum_required(VERSION 3.20)
project(program LANGUAGES CXX)

find_package(netfield 0.3 CONFIG REQUIRED)

add_executable(program main.cpp)
target_link_libraries(program PRIVATE netfield::kernels)
