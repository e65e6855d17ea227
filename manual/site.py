"""A hook for MkDocs. The site has the repository's layout, so that one link serves both."""

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from manual import ROOT

PUBLISHED = ("*.md", "LICENSE", "docker-compose.yml", "docs/**/*.*", "deploy/**/*.*", "examples/*.py", "manual/*.css")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, and ours by their paths from the repository's root."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(ROOT) for pattern in PUBLISHED for path in ROOT.glob(pattern))
    ours = [path.as_posix() for path in paths if "__pycache__" not in path.parts]
    return Files([*theme, *(File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in ours)])
