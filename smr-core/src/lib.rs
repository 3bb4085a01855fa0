//! Byzantine-tolerant state-machine replication that heals from corruption.
