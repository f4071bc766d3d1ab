"""Where priors/ and data/ are: inside the package when installed from a wheel, beside it in a checkout."""

from pathlib import Path

from hivjax.errors import InputError


def bundled(folder: str) -> Path:
    package = Path(__file__).resolve().parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder


def file_or_bundled(name: str | Path, folder: Path, library: Path, what: str) -> Path:
    path = folder / Path(name).expanduser()
    names = sorted(file.stem for file in library.glob("*.toml"))
    if path.is_file() or path.is_fifo():
        return path
    if str(name).removesuffix(".toml") in names:
        return (library / name).with_suffix(".toml")
    raise InputError(
        f"{path}: there is no such {what} file. Check the path, or use a bundled name: {', '.join(names)}."
    )
