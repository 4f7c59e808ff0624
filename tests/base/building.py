"""Builds a variant of the vector engine."""

import os
import shutil
import subprocess
import sys
import sysconfig

import nanobind

import gpuboson as gb


def build_module(source, folder, **options):
    """Builds the kernels in `source`, and returns a line of Python that loads them as `module`."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    cmake = shutil.which("cmake", path=path)
    settings = {
        "CMAKE_CXX_COMPILER": "g++",
        "CMAKE_MAKE_PROGRAM": shutil.which("ninja", path=path),
        "Python_EXECUTABLE": sys.executable,
        "nanobind_DIR": nanobind.cmake_dir(),
        "SKBUILD_PROJECT_VERSION_FULL": gb.__version__,
        **options,
    }
    defines = [f"-D{name}={value}" for name, value in settings.items()]
    subprocess.run([cmake, "-GNinja", "-S", source, "-B", folder, *defines], check=True)
    subprocess.run([cmake, "--build", folder], check=True)
    (file,) = folder.glob("_gpuboson_cpu*.so")
    return (
        "import importlib.util, sys; "
        f"spec = importlib.util.spec_from_file_location('_gpuboson_cpu', {str(file)!r}); "
        "sys.modules[spec.name] = module = importlib.util.module_from_spec(spec); "
        "spec.loader.exec_module(module)"
    )
