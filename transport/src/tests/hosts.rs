//! Slow name servers, bursts of callers and cloned hosts.

use super::*;

/// A name whose first name server is dead, and whose first address takes calls and says nothing.
struct Slow(Arc<dyn Transport>, Duration, &'static [&'static str]);

#[async_trait]
impl Transport for Slow {
    async fn resolve(&self, _: &str) -> io::Result<Vec<String>> {
        tokio::time::sleep(self.1).await;
        Ok(self.2.iter().map(ToString::to_string).collect())
    }

    async fn dial(&self, address: &str) -> io::Result<Secured> {
        match address {
            "found" => self.0.dial("member-0").await,
            _ => std::future::pending().await,
        }
    }

    async fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        self.0.listen(address).await
    }
}

#[tokio::test]
async fn neither_a_slow_lookup_nor_a_silent_address_uses_up_a_try() {
    let mut world = World::memory(1);
    let slow = hello::GREETING_TIMEOUT + Duration::from_millis(100);
    world.parties[5].1 = Arc::new(Slow(world.parties[5].1.clone(), slow, &["found"]));
    let addresses = &["silent", "found"];
    world.parties[6].1 = Arc::new(Slow(world.parties[6].1.clone(), Duration::ZERO, addresses));
    let _member = world.member(0).await;
    for mut guest in [world.guest(5, "permit"), world.guest(6, "permit")] {
        assert_eq!(guest.until(Some).await, Event::Up(0));
    }
}

#[tokio::test]
async fn a_burst_of_callers_waits_to_be_accepted() {
    const BURST: usize = 300;
    let allowed = std::fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap_or_default();
    if allowed.trim().parse().unwrap_or(0) < BURST {
        return eprintln!("not run: this host allows no such backlog");
    }
    let listener = bind(([127, 0, 0, 1], 0).into()).unwrap();
    for _ in 0..BURST {
        // It keeps its place in the backlog after it has hung up.
        let call = TcpStream::connect(listener.local_addr().unwrap());
        timeout(DEADLINE, call).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn two_members_with_one_key_are_noticed_and_restarts_are_not() {
    let mut world = World::memory(2);
    let mut zero = world.member(0).await;
    let is_duplicated = |node: &Node| node.endpoint.lock().unwrap().is_duplicated(1);
    for _ in 0..4 {
        let one = world.member(1).await;
        one.reach(0, &mut zero).await;
        one.stop().await;
    }
    assert!(!is_duplicated(&zero));

    let _original = world.member(1).await;
    world.addresses[1] = "clone".into();
    let _clone = world.member(1).await;
    let noticed = async {
        while !is_duplicated(&zero) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(DEADLINE, noticed).await.unwrap();
}
