"""What differs between the families of real radios, as far as their address tells. The guard imports this."""

from __future__ import annotations

from backbench.common.errors import InputError
from backbench.drivers.ad9361 import connection
from backbench.drivers.ad9361 import mute as iio_mute
from backbench.drivers.ad9361.library import load_adi, load_iio
from backbench.drivers.soapy import address
from backbench.drivers.soapy import mute as soapy_mute
from backbench.drivers.soapy.library import load_driver

USRP_BOARD = "usrp-b210"


def is_soapy(uri: str | None) -> bool:
    return uri is not None and "=" in uri.partition(":")[0]


def check_uri(uri: str | None, board: object = None) -> str:
    """Refuse an address that does not name one radio, or that cannot be this board's."""
    if board == USRP_BOARD or (board is None and is_soapy(uri)):
        address.parse(uri)
        return str(uri)
    if is_soapy(uri):
        raise InputError(f"radio.uri: this names a USRP, but radio.board is {board}; set it to {USRP_BOARD}")
    return connection.check_uri(uri)


def lock_name(uri: str) -> str:
    """Every spelling of a USRP's arguments must lead to one lock."""
    return f"usrp {address.parse(uri)['serial']}" if is_soapy(uri) else uri


def load_libraries(board: str, uri: str | None) -> None:
    """Load all that a run needs, or say how to install it. The address may be missing or wrong."""
    if board != USRP_BOARD:
        load_adi(board)
        return
    try:
        driver = address.parse(uri)["driver"]
    except InputError:
        driver = "uhd"
    load_driver(driver)


def load_mute(uri: str) -> None:
    """Load only what `mute_anew` needs."""
    if is_soapy(uri):
        load_libraries(USRP_BOARD, uri)
    else:
        load_iio()


def mute_anew(uri: str, timeout_s: float, patience_s: float) -> None:
    if is_soapy(uri):
        soapy_mute.mute_anew(uri, patience_s)
    else:
        iio_mute.mute_anew(uri, timeout_s, patience_s)
