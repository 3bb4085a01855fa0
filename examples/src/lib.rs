//! A counter, a key-value store and a ledger on smr.
