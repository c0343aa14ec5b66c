"""`python -m harness.servers`: fetch Kafka, or keep servers running between test runs."""

import contextlib
import signal

import click

from harness.servers import Kafka, NotInstalled, Postgres, Redis, kafka_jars


@click.group()
def main() -> None:
    """Real servers for the tests."""


@main.command()
def install() -> None:
    """Fetch Kafka's jars with Maven, unless they are there."""
    try:
        click.echo(f"Kafka {kafka_jars.VERSION} is in {kafka_jars.install()}", err=True)
    except NotInstalled as error:
        raise click.ClickException(str(error)) from None


@main.command()
def run() -> None:
    """Run Kafka, PostgreSQL and Redis until Ctrl-C, and print the settings that make tests use them."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with (
            contextlib.suppress(KeyboardInterrupt),
            Kafka() as kafka,
            Postgres({"fsync": "off"}) as postgres,
            Redis() as redis,
        ):
            click.echo(f"export TEST_KAFKA={kafka.address}")
            click.echo(f"export TEST_POSTGRES_URL={postgres.url}")
            click.echo(f"export TEST_REDIS_URL={redis.url}")
            signal.pause()
    except NotInstalled as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
