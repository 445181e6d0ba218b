"""The C++ extension. Everything else is in pyproject.toml."""

import platform
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# Only these files get the wider instructions; csrc/dispatch picks among them at run time.
X86_FLAGS = {
    "kernels_avx2.cpp": ["-mavx2", "-mfma", "-mf16c"],
    "kernels_avx512.cpp": [
        "-mavx512f",
        "-mavx512dq",
        "-mavx512bw",
        "-mavx512vl",
        "-mfma",
        "-mf16c",
    ],
}
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
SOURCES = list(Path("csrc").rglob("*.cpp"))


class BuildKernels(build_ext):
    """Compiles each file with its own flags, in parallel, with OpenMP where there is one."""

    def build_extension(self, ext: Pybind11Extension) -> None:
        if self._has_openmp():
            ext.extra_compile_args.append("-fopenmp")
            ext.extra_link_args.append("-fopenmp")
        else:
            self.warn("this compiler has no OpenMP: the kernels will run on one thread")
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], extra_postargs: list[str], **options) -> list[str]:
            def compile_one(source: str) -> str:
                flags = extra_postargs + X86_FLAGS.get(Path(source).name, [])
                return compile_files([source], extra_postargs=flags, **options)[0]

            with ThreadPoolExecutor(4) as pool:
                return list(pool.map(compile_one, sources))

        self.compiler.compile = compile_each
        super().build_extension(ext)

    def _has_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.cpp")
            probe.write_text("#include <omp.h>\nint main() { return !omp_get_max_threads(); }\n")
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True


setup(
    ext_modules=[
        Pybind11Extension(
            "pinnproj_fast._native",
            sorted(str(path) for path in SOURCES if IS_X86 or path.name not in X86_FLAGS),
            include_dirs=["csrc"],
            depends=sorted(map(str, Path("csrc").rglob("*.hpp"))),
            cxx_std=17,
            # No -ffast-math: NaN must propagate, and sums must keep their order.
            extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"],
        )
    ],
    cmdclass={"build_ext": BuildKernels},
)
