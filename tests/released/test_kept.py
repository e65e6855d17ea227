import hashlib

from tests.brokers import ROOT
from tests.released.kept import COULOMB_STATE, KEPT, MODEL


def test_what_was_kept_of_the_release_is_unchanged():
    """If this fails, restore the file and change the product: users cannot make theirs again either."""
    pinned = {name: digest for digest, name in map(str.split, (KEPT.parent / "SHA256SUMS").read_text().splitlines())}
    files = [*KEPT.glob("*.*"), *MODEL.glob("*.*"), *COULOMB_STATE.values()]
    found = {path.relative_to(ROOT).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    assert found == pinned
