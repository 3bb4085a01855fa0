#!/usr/bin/env python3
"""Delays IPv4 packets, for kernels that have no netem.

    delay_line.py DEVICE A-B=MILLISECONDS...

Each packet that is routed into the TUN device comes out of it again, after the delay that is
given for its two hosts. A host is named by the third byte of its address.
"""

import fcntl
import heapq
import itertools
import os
import select
import struct
import sys
import time

TUNSETIFF = 0x400454CA
IFF_TUN = 0x0001
IFF_NO_PI = 0x1000
SOURCE_HOST = 14
DESTINATION_HOST = 18


def parse(words: list[str]) -> dict[frozenset[int], float]:
    pairs = (word.split("=") for word in words)
    return {frozenset(map(int, hosts.split("-"))): int(millis) / 1000 for hosts, millis in pairs}


def attach(device: str) -> int:
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", device.encode(), IFF_TUN | IFF_NO_PI))
    return tun


def relay(tun: int, delays: dict[frozenset[int], float]) -> None:
    held: list[tuple[float, int, bytes]] = []
    serials = itertools.count()
    while True:
        wait = max(0.0, held[0][0] - time.monotonic()) if held else None
        if select.select([tun], [], [], wait)[0]:
            packet = os.read(tun, 1 << 16)
            if packet[0] >> 4 == 4:
                hosts = frozenset((packet[SOURCE_HOST], packet[DESTINATION_HOST]))
                due = time.monotonic() + delays.get(hosts, 0.0)
                heapq.heappush(held, (due, next(serials), packet))
        while held and held[0][0] <= time.monotonic():
            os.write(tun, heapq.heappop(held)[2])


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    relay(attach(sys.argv[1]), parse(sys.argv[2:]))
