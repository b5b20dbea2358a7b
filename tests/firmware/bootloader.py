"""A stand-in Arduino: an STK500 bootloader, and then the program in its flash."""

_IN_SYNC, _OK, _END = b"\x14", b"\x10", 0x20
_GET_PARAMETER, _SET_DEVICE, _SET_EXTENDED, _LEAVE = 0x41, 0x42, 0x45, 0x51
_LOAD_ADDRESS, _UNIVERSAL, _WRITE_PAGE, _READ_PAGE, _SIGNATURE = 0x55, 0x56, 0x64, 0x74, 0x75
_ARGUMENT_BYTES = {
    _GET_PARAMETER: 1,
    _SET_DEVICE: 20,
    _SET_EXTENDED: 5,
    _LOAD_ADDRESS: 2,
    _UNIVERSAL: 4,
    _WRITE_PAGE: 3,
    _READ_PAGE: 3,
}


class Arduino:
    """`boot` takes the flash's bytes, and returns the function that answers a request from then on."""

    def __init__(self, boot, signature=b"\x1e\x95\x0f"):
        self.flash = bytearray(b"\xff" * 32768)
        self._boot, self._signature = boot, signature
        self._program, self._pending, self._address = None, b"", 0

    def hear(self, data):
        self._pending += data
        said = b""
        while not self._program and (command := self._take_command()):
            said += _IN_SYNC + self._obey(command[0], command[1:-1]) + _OK
        if self._program and len(self._pending) > 1 and self._pending.endswith(b"\0"):
            said, self._pending = said + self._program(self._pending), b""
        return said

    def _take_command(self):
        pending = self._pending
        length = 2 + _ARGUMENT_BYTES.get(pending[0], 0) if pending else 2
        if pending[:1] == bytes([_WRITE_PAGE]):
            length += int.from_bytes(pending[1:3], "big")
        if len(pending) < length:
            return None
        assert pending[length - 1] == _END, pending.hex(" ")
        self._pending = pending[length:]
        return pending[:length]

    def _obey(self, command, arguments):
        page = slice(self._address, self._address + int.from_bytes(arguments[:2], "big"))
        if command == _LOAD_ADDRESS:
            self._address = 2 * int.from_bytes(arguments, "little")
        elif command == _WRITE_PAGE:
            self.flash[page] = arguments[3:]
        elif command == _LEAVE:
            self._program = self._boot(bytes(self.flash))
        answers = {_GET_PARAMETER: b"\x04", _UNIVERSAL: b"\0", _SIGNATURE: self._signature}
        return bytes(self.flash[page]) if command == _READ_PAGE else answers.get(command, b"")
