use super::*;
use crate::blocks::{
    Chain,
    tests::{Picky, round},
};

struct Rig {
    index: Index,
    chain: Chain<Picky>,
    data: TempDir,
}

impl Rig {
    /// Starts on what an earlier process might have left.
    fn new() -> Rig {
        let (data, mut chain) = (TempDir::new().unwrap(), Chain::default());
        fs::create_dir_all(data.path().join("index/old")).unwrap();
        fs::write(data.path().join("index/old/db"), "damaged").unwrap();
        round(&mut chain, 0, &["a", "b"]);
        round(&mut chain, 0, &["c", "a", "a"]);
        let index = Index::new(data.path().join("index"));
        Rig { index, chain, data }
    }

    async fn find(&self, transaction: &str) -> Option<(u64, u32)> {
        let hash = transaction_hash(transaction.as_bytes());
        let place = self
            .index
            .find(self.chain.cutter.retained.clone(), hash)
            .await
            .unwrap();
        assert_eq!(place, scan::scan(&self.chain.cutter.retained, hash));
        place.map(|place| (place.height.0, place.index))
    }

    /// Has the index's thread do `job` before the next lookup.
    async fn sabotage(&self, job: impl FnOnce(&mut Table) + Send + 'static) {
        let worker = self.index.worker.lock().await;
        assert!(worker.as_ref().unwrap().0.send(Box::new(job)).await.is_ok());
    }

    /// Checks that lookups are right, and that sled then holds this many entries.
    async fn check(&self, entries: usize) {
        assert_eq!(self.find("b").await, Some((1, 1)));
        assert_eq!(self.find("a").await, Some((2, 2)));
        assert_eq!(self.find("none").await, None);
        assert_eq!(self.entries().await, entries);
    }

    async fn entries(&self) -> usize {
        let (reply, count) = oneshot::channel();
        self.sabotage(|table| reply.send(table.built.as_ref().unwrap().db.len()).unwrap())
            .await;
        count.await.unwrap()
    }
}

#[tokio::test]
async fn it_is_rebuilt_when_missing_wrong_or_of_another_history() {
    let mut rig = Rig::new();
    rig.check(3).await;
    let folder = rig.data.path().join("index");
    assert!(!folder.join("old").exists());
    fs::remove_dir_all(&folder).unwrap();
    rig.check(3).await;
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    for entry in [&[2, 0][..], &[9, 9], b"no place"] {
        rig.sabotage(move |table| {
            let db = &table.built.as_ref().unwrap().db;
            db.insert(transaction_hash(b"b").0, entry).unwrap();
            db.insert("stray", "entry").unwrap();
        })
        .await;
        rig.check(3).await;
    }

    let kept = rig.chain.clone();
    round(&mut rig.chain, 0, &["lost"]);
    assert_eq!(rig.find("lost").await, Some((3, 0)));
    rig.chain = kept;
    round(&mut rig.chain, 1, &["new"]);
    assert_eq!(
        (rig.find("lost").await, rig.find("new").await),
        (None, Some((3, 0)))
    );
}

#[tokio::test]
async fn a_panic_or_a_hang_costs_no_answer() {
    let rig = Rig::new();
    rig.check(3).await;
    rig.sabotage(|_| panic!("as sled might")).await;
    rig.check(3).await;
    let (_release, released) = std::sync::mpsc::channel::<()>();
    rig.sabotage(move |_| assert!(released.recv().is_err()))
        .await;
    rig.check(3).await;
}

#[tokio::test]
async fn entries_of_dropped_blocks_are_bounded() {
    let mut rig = Rig::new();
    rig.chain = rig.chain.clone().retaining(8000, 8000);
    for block in 0..3 {
        let names: Vec<_> = (0..50).map(|index| format!("{block}.{index}")).collect();
        round(&mut rig.chain, 0, &names);
        assert_eq!(rig.find(&names[9]).await, Some((block + 3, 9)));
    }
    assert_eq!((rig.find("0.9").await, rig.entries().await), (None, 153));
    rig.sabotage(|table| table.built.as_mut().unwrap().entries += 2 * SLACK)
        .await;
    assert_eq!(
        (rig.find("1.9").await, rig.entries().await),
        (Some((4, 9)), 100)
    );
}
