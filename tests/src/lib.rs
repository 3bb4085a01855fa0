//! Tests of smr with real processes, sockets and disks.
