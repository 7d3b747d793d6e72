from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out
from fieldbit_codegen.common.errors import UserError


def alerts(
    folder: o.Folder,
    test: Annotated[bool, typer.Option("--test", help="Send a message to each address.")] = False,
) -> None:
    """Show what is watched and which alerts are open, or send a test message."""
    from fieldbit.deployment import alert_rules as settings
    from fieldbit.deployment.folder import load
    from fieldbit.deployment.state.alert_state import read_alert_state
    from fieldbit.service.alerts import delivery

    deployment, addresses = load(folder), settings.read_addresses(folder)
    config, rules = deployment.config, settings.read_rules(deployment)
    if not addresses:
        raise UserError(
            f"There is nobody to tell: write one Apprise URL on each line of "
            f"{settings.addresses_path(folder)}, or set {settings.VARIABLE}."
        )
    delivery.check(addresses)
    labels = [delivery.label(addresses, address) for address in addresses]
    if not test:
        out.print(f"Alerts go to {', '.join(labels)}.")
        watched = ["the service", "the boards", "the references", *rules.places, *rules.areas]
        out.print(f"Watched: {', '.join(watched)}.")
        found = [text for kind in read_alert_state(folder).open.values() for text in kind.values()]
        out.print(
            "\n".join(["Open:", *map(delivery.one_line, found)]) if found else "None is open."
        )
        return
    title = f"Fieldbit alerts for {delivery.one_line(config.name)}: a test"
    failures = []
    for address, label in zip(addresses, labels, strict=True):
        said = delivery.send(address, title, "Alerts will reach you this way.", False)
        if said is None:
            out.print(f"Sent to {label}.")
        else:
            failures.append(f"The test did not reach {label}. {' '.join(said)}")
    if failures:
        raise UserError("\n".join(failures))
