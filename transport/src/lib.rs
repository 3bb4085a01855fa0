//! Authenticated links between replicas and clients.
