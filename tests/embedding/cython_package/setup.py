from Cython.Build import cythonize
from setuptools import Extension, setup

import netfield

extension = Extension(
    "outside",
    ["outside.pyx"],
    include_dirs=[netfield.get_include()],
    language="c++",
    extra_compile_args=["-std=c++20", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"],
)
setup(name="outside", ext_modules=cythonize([extension], language_level=3))
