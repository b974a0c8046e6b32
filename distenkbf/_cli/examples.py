"""The examples that ship with the package: one folder each, with NAME.toml as its run file."""

from pathlib import Path

from .._errors import InputError, suggest

_COPIED = (".toml", ".py", ".c", ".f90", ".sh")


def _folders() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    home = (
        package / "_examples" if (package / "_examples").is_dir() else package.parent / "examples"
    )
    return {
        path.name: path for path in sorted(home.iterdir()) if (path / f"{path.name}.toml").is_file()
    }


def list_examples() -> str:
    """Each run file's first line describes it."""
    lines = [
        f"{name:20} {(folder / f'{name}.toml').read_text('utf-8').splitlines()[0].lstrip('# ')}"
        for name, folder in _folders().items()
    ]
    return "\n".join([*lines, "", "`distenkbf example NAME` writes one into this folder."])


def write_example(name: str, force: bool) -> str:
    folders = _folders()
    if name not in folders:
        raise InputError(f"There is no example '{name}'. {suggest(name, folders)}")
    files = {
        Path(path.name): path.read_bytes()
        for path in sorted(folders[name].iterdir())
        if path.suffix in _COPIED
    }
    try:
        for target, content in files.items():
            if target.exists() and target.read_bytes() != content and not force:
                raise InputError(
                    f"{target} is already here, with other contents. Use --force to replace it."
                )
        for target, content in files.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename}: {error.strerror}. Go to a folder that you can "
            "write in."
        ) from None
    return f"Wrote {', '.join(map(str, files))}. Next: " + (
        f"follow the comment at the top of {name}.toml"
        if any(path.stem.endswith(("_data", "_twin")) for path in files)
        else f"distenkbf run {name}.toml -o {name}.h5"
    )
