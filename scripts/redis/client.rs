//! The `redis` crate against the store. Its argument is the port.

use std::collections::HashMap;

use redis::{Commands, RedisResult};

fn main() -> RedisResult<()> {
    let port = std::env::args().nth(1).expect("a port");
    for protocol in ["resp2", "resp3"] {
        let client = redis::Client::open(format!("redis://127.0.0.1:{port}/?protocol={protocol}"))?;
        let (mut one, mut other) = (client.get_connection()?, client.get_connection()?);
        redis::cmd("FLUSHALL").exec(&mut one)?;
        let () = one.set_ex("bytes", b"\0\r\n\xff", 100)?;
        assert_eq!(other.get::<_, Vec<u8>>("bytes")?, b"\0\r\n\xff");
        let () = one.hset_multiple("hash", &[("a", 1), ("b", 2)])?;
        let hash: HashMap<String, i64> = one.hgetall("hash")?;
        assert_eq!(hash, [("a".into(), 1), ("b".into(), 2)].into());
        assert_eq!(one.scan::<String>()?.count(), 2);

        let mut attempts = 0;
        let (sum,): (i64,) = redis::transaction(&mut one, &["n"], |one, pipeline| {
            attempts += 1;
            if attempts == 1 {
                let () = other.set("n", 41)?;
            }
            pipeline.incr("n", 1).query(one)
        })?;
        assert_eq!((sum, attempts), (42, 2));
    }
    println!("ok: the redis crate");
    Ok(())
}
