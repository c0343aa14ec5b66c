"""Kafka's jars, fetched once by Maven into the user's cache folder."""

import subprocess
import tempfile
from pathlib import Path

from platformdirs import user_cache_path

from harness.servers.programs import NotInstalled, find_program

VERSION = "4.1.2"
FOLDER = user_cache_path("saga-monitor") / f"kafka-{VERSION}"
_COPY_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


def java() -> str:
    return find_program("java", install="Java 17 or later (Debian: default-jre-headless)")


def classpath() -> str:
    """Return Java's class path for the broker, or raise `NotInstalled`."""
    if not FOLDER.is_dir():
        raise NotInstalled("Kafka's jars were not found: install Maven, then `python -m harness.servers install`")
    return str(FOLDER / "*")


def install() -> Path:
    """Fetch the jars unless they are there already, and return their folder."""
    if FOLDER.is_dir():
        return FOLDER
    maven = find_program("mvn", install="Maven (Debian: maven)")
    FOLDER.parent.mkdir(parents=True, exist_ok=True)
    # The folder appears whole or not at all, so an interrupted download is not taken for an install.
    with tempfile.TemporaryDirectory(dir=FOLDER.parent) as partial:
        jars = Path(partial) / "jars"
        options = [f"-Dkafka.version={VERSION}", f"-DoutputDirectory={jars}", "-DincludeScope=runtime"]
        pom = Path(__file__).with_name("pom.xml")
        if subprocess.run([maven, "-B", "-q", "-f", pom, _COPY_GOAL, *options], check=False).returncode:
            raise NotInstalled(f"Maven could not fetch Kafka {VERSION}: its output is above")
        jars.rename(FOLDER)
    return FOLDER
