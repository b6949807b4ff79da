"""Our experiments as protocols of Qibocal."""

from typing import Any

from qmt_plugin.base._extras import require


def qibocal_protocols() -> dict[str, Any]:
    """Register our protocols with Qibocal, and return them by name.

    They are ``qmt_readout_calibration`` and ``qmt_measurement_tomography``. Call this before you
    open an ``Executor`` or a saved folder, since Qibocal discovers no plugins.

    Raises:
        MissingExtraError: Qibocal is not installed.

    Example:
        >>> sorted(qmt.qibo.qibocal_protocols())  # doctest: +SKIP
        ['qmt_measurement_tomography', 'qmt_readout_calibration']
    """
    registry = require("qibocal.protocols", "qibocal")
    from qmt_plugin.qibo._qibocal import _readout, _tomography

    protocols = {
        "qmt_readout_calibration": _readout.PROTOCOL,
        "qmt_measurement_tomography": _tomography.PROTOCOL,
    }
    # An executor looks in the dictionary, but runcards and reports among the module's attributes.
    registry.PROTOCOLS.update(protocols)
    vars(registry).update(protocols)
    return protocols
