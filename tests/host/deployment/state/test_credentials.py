"""The deployment's token and keys."""

from fieldbit.deployment.state import credentials


def test_secrets_are_made_once_and_kept_private(tmp_path):
    assert (
        credentials.operator_token(tmp_path)
        == credentials.operator_token(tmp_path)
        != credentials.read_or_create_keys(tmp_path).secret
    )
    for path in (credentials.token_path(tmp_path), credentials.keys_path(tmp_path)):
        assert path.stat().st_mode & 0o777 == 0o600
