"""`fieldbit alerts`: says what is watched and who is told, and sends a test message."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fieldbit.deployment import alert_rules
from fieldbit.deployment.folder import load
from fieldbit.deployment.state.alert_state import read_alert_state
from fieldbit.service.alerts import delivery
from fieldbit_codegen.common.errors import UserError


@dataclass(frozen=True)
class AlertSetup:
    """A deployment's alerts. `addresses` are Apprise URLs, and `watched` names what is watched.

    `awaiting_model` names what will be watched too, once there is a model.
    """

    folder: Path
    deployment_name: str
    addresses: list[str]
    watched: list[str]
    awaiting_model: list[str]

    @classmethod
    def read(cls, folder: Path) -> "AlertSetup":
        """Read the rules and the addresses. Raise UserError for a bad address, or for none."""
        deployment, addresses = load(folder), alert_rules.read_addresses(folder)
        rules = alert_rules.read_rules(deployment)
        if not addresses:
            raise UserError(
                f"There is nobody to tell: write one Apprise URL on each line of "
                f"{alert_rules.addresses_path(folder)}, or set {alert_rules.ADDRESSES_VARIABLE}."
            )
        delivery.check_addresses(addresses)
        name = deployment.config.name
        always = ["the service", "the boards"]
        with_model = ["the references", *rules.places, *rules.areas]
        if deployment.config.has_model:
            return cls(folder, name, addresses, always + with_model, awaiting_model=[])
        return cls(folder, name, addresses, always, awaiting_model=with_model)

    @property
    def labels(self) -> list[str]:
        """A name for each address that gives away none of its secrets."""
        return [delivery.address_label(self.addresses, address) for address in self.addresses]

    def open_alerts(self) -> list[str]:
        """Return a line for each alert that has begun and not yet ended."""
        texts_by_kind = read_alert_state(self.folder).open  # and then by subject, such as a sensor
        return [
            delivery.one_line(text) for texts in texts_by_kind.values() for text in texts.values()
        ]

    def send_test(self) -> Iterator[str]:
        """Send a test message to each address, and yield the label of each address that got it.

        After all the addresses have been tried, raise UserError if any did not get the message.
        """
        title = f"Fieldbit alerts for {delivery.one_line(self.deployment_name)}: a test"
        failures = []
        for address, label in zip(self.addresses, self.labels, strict=True):
            body = "Alerts will reach you this way."
            complaints = delivery.send(address, title, body, is_warning=False)
            if complaints is None:  # it was delivered
                yield label
            else:
                failures.append(f"The test did not reach {label}. {' '.join(complaints)}")
        if failures:
            raise UserError("\n".join(failures))
