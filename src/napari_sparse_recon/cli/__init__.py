"""The ``sparse-recon`` command."""

import click

from .demo import demo


@click.group(commands=[demo])
@click.version_option(package_name="napari-sparse-recon")
def main() -> None:
    """Reconstruct microscopy, OCT and flow data."""
