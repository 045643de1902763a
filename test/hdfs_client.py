"""A small client of Hadoop's RPC and data transfer. It goes by field numbers, not by proto/hadoop.proto."""

import contextlib
import os
import socket
import struct
from collections import defaultdict, namedtuple

import rig

PROTOCOL = "org.apache.hadoop.hdfs.protocol.ClientProtocol"
PREAMBLE = b"hrpc\x09\x00\x00"
WRITE, READ, CHECKSUM = 80, 81, 85
CHUNK, PACKET = 512, 126 * 512
CREATE, OVERWRITE, APPEND = 1, 2, 4

Status = namedtuple("Status", "is_directory name size mode owner group mtime_ms replication file_id policy")


def crc_step(crc):
    for _ in range(8):
        crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc


CRC_TABLE = [crc_step(byte) for byte in range(256)]


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc = CRC_TABLE[(crc ^ byte) & 0xFF] ^ crc >> 8
    return struct.pack(">I", crc ^ 0xFFFFFFFF)


def crcs(data):
    return b"".join(crc32c(data[at : at + CHUNK]) for at in range(0, len(data), CHUNK))


def varint(number):
    number &= 2**64 - 1
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + varint(number >> 7)


def zigzag(number):
    return number << 1 ^ number >> 63


def delimited(value):
    data = encode(value) if isinstance(value, dict) else os.fsencode(value)
    return varint(len(data)) + data


def encode(fields):
    """From {number: a whole number, text, bytes, or another such dict}."""
    return b"".join(
        varint(number << 3) + varint(value)
        if isinstance(value, int)
        else varint(number << 3 | 2) + delimited(value)
        for number, value in fields.items()
    )


def read_varint(take):
    (byte,) = take(1)
    return byte if byte < 0x80 else byte & 0x7F | read_varint(take) << 7


class Cursor:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, size):
        self.at += size
        return self.data[self.at - size : self.at]


class Message:
    """`message[n]` is the value of field n, or None, and `message(n)` the message in it."""

    def __init__(self, data):
        self.fields, cursor = defaultdict(list), Cursor(data)
        while cursor.at < len(data):
            number, kind = divmod(read_varint(cursor.take), 8)
            if kind in (1, 5):
                value = int.from_bytes(cursor.take(8 if kind == 1 else 4), "little")
            else:
                value = read_varint(cursor.take)
            self.fields[number].append(cursor.take(value) if kind == 2 else value)

    def __getitem__(self, number):
        return self.fields[number][0] if self.fields[number] else None

    def __call__(self, number):
        return None if self[number] is None else Message(self[number])

    def each(self, number):
        return [Message(each) for each in self.fields[number]]


def read_message(take):
    return Message(take(read_varint(take)))


class HdfsError(Exception):
    """`kind` is the Java class without its package, or for a data node "status N"."""

    def __init__(self, kind, text):
        super().__init__(f"{kind}: {text}")
        self.kind = kind


class Link:
    def __init__(self, address):
        self.socket = socket.create_connection(address, 30 * rig.TIME_SCALE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send = self.socket.sendall

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def take(self, size):
        data = b""
        while len(data) < size:
            if not (more := self.socket.recv(size - len(data))):
                raise ConnectionResetError("the gateway hung up")
            data += more
        return data

    def drain(self):
        """Returns when the gateway hangs up."""
        with contextlib.suppress(ConnectionResetError):
            while self.socket.recv(1 << 16):
                pass


class Block:
    def __init__(self, located):
        self.plain, self.token, self.offset = located[1], located[5], located[2]
        self.id, self.size = located(1)[2], located(1)[4]
        nodes = [node(1) for node in located.each(3)]
        self.hosts = [node[2].decode() for node in nodes]
        self.sites = [node[3].decode() for node in nodes]
        self.addresses = [(node[1].decode(), node[4]) for node in nodes]

    @property
    def subject(self):
        return {1: self.plain, 2: self.token}


class DataLink(Link):
    def ask(self, code, request):
        self.send(struct.pack(">HB", 28, code) + delimited(request))
        reply = read_message(self.take)
        if reply[1]:
            raise HdfsError(f"status {reply[1]}", reply[5].decode())
        return reply

    def read(self, block, offset=0, size=None):
        size = block.size - offset if size is None else size
        start = self.ask(READ, {1: {1: block.subject, 2: "test"}, 2: offset, 3: size})(4)[2]
        data = b""
        while True:
            length, header_size = struct.unpack(">IH", self.take(6))
            header = Message(self.take(header_size))
            sums, piece = self.take(length - 4 - header[4]), self.take(header[4])
            assert header[1] == start + len(data) and sums == crcs(piece)
            data += piece
            if header[3]:
                assert not piece
                self.send(delimited({1: 6}))
                return data[offset - start :][:size]

    def begin_write(self, block):
        self.ask(WRITE, {1: {1: block.subject, 2: "test"}, 4: 6, 5: 1, 6: 0, 7: 0, 8: 0, 9: {1: 2, 2: CHUNK}})
        self.number = 0

    def write(self, offset, data, last=False, sums=None):
        """Sends one packet, and returns the status that it is acknowledged with."""
        self.send(packet(offset, self.number, data, last, sums))
        acknowledgement = read_message(self.take)
        assert acknowledgement[1] == zigzag(self.number)
        self.number += 1
        return acknowledgement[2]


def packet(offset, number, data, last=False, sums=None):
    header = struct.pack("<BqBqBBBi", 0x09, offset, 0x11, number, 0x18, last, 0x25, len(data))
    payload = (crcs(data) if sums is None else sums) + data
    return struct.pack(">IH", 4 + len(payload), len(header)) + header + payload


def frame(call_id, *messages):
    data = b"".join(map(delimited, [{1: 2, 2: 0, 3: zigzag(call_id), 4: b"0123456789abcdef"}, *messages]))
    return struct.pack(">I", len(data)) + data


def status_of(fields):
    name, owner, group = (os.fsdecode(fields[number]) for number in (2, 5, 6))
    return Status(
        fields[1] == 1, name, fields[3], fields(4)[1], owner, group, *(fields[n] for n in (7, 10, 13, 16))
    )


class Hdfs(Link):
    def __init__(self, address, user):
        super().__init__(address)
        self.name, self.calls = f"client-{os.urandom(4).hex()}", 0
        self.send(PREAMBLE + frame(-3, {2: {1: user}, 3: PROTOCOL}))

    def start(self, method, request):
        self.calls += 1
        self.send(frame(self.calls, {1: method, 2: PROTOCOL, 3: 1}, request))
        return self.calls

    def finish(self):
        """The id and the body of the next reply."""
        take = Cursor(self.take(*struct.unpack(">I", self.take(4)))).take
        header = read_message(take)
        if header[2]:
            raise HdfsError(header[4].decode().rpartition(".")[2], header[5].decode())
        return header[1], read_message(take)

    def call(self, method, *fields):
        """The request's fields are numbered from 1, and None is left out."""
        sent = self.start(method, {at: each for at, each in enumerate(fields, 1) if each is not None})
        answered, reply = self.finish()
        assert answered == sent
        return reply

    def status(self, path):
        found = self.call("getFileInfo", path)(1)
        return found and status_of(found)

    def list(self, path):
        entries = []
        while page := self.call("getListing", path, entries[-1].name if entries else "", False)(1):
            entries += map(status_of, page.each(1))
            if not page[2]:
                return entries
        return None

    def blocks(self, path, offset=0, size=2**63 - 1):
        return [Block(each) for each in self.call("getBlockLocations", path, offset, size)(1).each(2)]

    def read(self, path):
        return b"".join(map(read_block, self.blocks(path)))

    def mkdir(self, path, mode=0o755, parents=True):
        return self.call("mkdirs", path, {1: mode}, parents)[1]

    def create(self, path, flags=CREATE, mode=0o644, parents=True):
        return Output(
            self, path, self.call("create", path, {1: mode}, self.name, flags, parents, 3, 1 << 27)(1)
        )

    def append(self, path):
        return Output(self, path, self.call("append", path, self.name, APPEND)(2))

    def write(self, path, data, **options):
        self.create(path, **options).write(data).close()


def read_block(block, offset=0, size=None, node=0):
    with DataLink(block.addresses[node]) as link:
        return link.read(block, offset, size)


class Output:
    def __init__(self, client, path, status):
        self.client, self.path, self.file_id, self.block_size = client, path, status[13], status[11]
        self.last = None

    def add_block(self):
        """Returns a link that is ready for its packets."""
        self.block = Block(
            self.client.call("addBlock", self.path, self.client.name, self.last, None, self.file_id)(1)
        )
        link = DataLink(self.block.addresses[0])
        link.begin_write(self.block)
        return link

    def end_block(self, link, size):
        assert link.write(size, b"", last=True) == 0
        self.last = {1: "atlasfs", 2: self.block.id, 3: 1, 4: size}

    def write(self, data):
        for start in range(0, len(data), self.block_size):
            piece = data[start : start + self.block_size]
            with self.add_block() as link:
                for at in range(0, len(piece), PACKET):
                    assert link.write(at, piece[at : at + PACKET]) == 0
                self.end_block(link, len(piece))
        return self

    def close(self):
        assert self.client.call("complete", self.path, self.client.name, self.last, self.file_id)[1]


def refusal(function, *args, **options):
    """The kind of error that a call fails with, or None."""
    try:
        function(*args, **options)
    except HdfsError as error:
        return error.kind
    return None
