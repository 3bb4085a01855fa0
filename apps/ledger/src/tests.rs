use std::{fs, path::Path};

use smr_core::{
    ClusterConfig, LocalCluster,
    blocks::{self, Block, Height, Orderer, Place, Validator, Verdict, Verifier},
};
use tempfile::TempDir;

use super::{archive::Archive, audit::Audit, export::ExportWriter, *};

pub(super) fn key(number: u8) -> AccountKey {
    AccountKey::from_secret([number; 32])
}

fn load(text: &str) -> Result<Genesis, String> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(Genesis::FILE);
    fs::write(&path, text).unwrap();
    Genesis::load(&path).map_err(|why| why.to_string())
}

pub(super) fn genesis() -> Genesis {
    load(&Genesis::text(key(1).account(), 100)).unwrap()
}

fn transfer(from: u8, to: u8, amount: u64, nonce: u64) -> Transfer {
    let (from, to) = (key(from).account(), key(to).account());
    Transfer {
        ledger: genesis().id(),
        from,
        to,
        amount,
        nonce,
        memo: "rent".into(),
    }
}

pub(super) fn pay(from: u8, to: u8, amount: u64, nonce: u64) -> bytes::Bytes {
    transfer(from, to, amount, nonce).sign(&key(from))
}

/// Three blocks from a real replica.
async fn history() -> (ClusterConfig, Vec<Block>) {
    let chain = blocks::Chain::<Signed>::new(genesis().id());
    let cluster = LocalCluster::start(1, move || chain.clone()).await.unwrap();
    let config = cluster.config(0).unwrap();
    let client = cluster
        .client()
        .with_timeout(std::time::Duration::from_secs(90));
    let orderer = Orderer::new(client, &config.cluster);
    let foreign = Transfer {
        ledger: Default::default(),
        ..transfer(1, 3, 1, 1)
    };
    let (mut blocks, mut stream) = (Vec::new(), orderer.blocks_from(Height::FIRST));
    for round in [
        vec![
            pay(1, 2, 60, 0),
            pay(1, 2, 60, 0),
            pay(1, 3, 60, 1),
            foreign.sign(&key(1)),
        ],
        vec![pay(2, 2, 60, 0), pay(1, 3, 40, 1)],
        vec![pay(2, 1, 5, 1)],
    ] {
        assert!(orderer.submit_all(round).await.iter().all(Result::is_ok));
        blocks.push(stream.next().await.unwrap());
    }
    (config.cluster.clone(), blocks)
}

#[test]
fn the_hook_passes_only_what_the_payer_signed() {
    let good = pay(1, 2, 5, 0);
    assert_eq!(Signed::check(&good), Ok(()));
    for index in 0..good.len() {
        let mut changed = good.to_vec();
        changed[index] ^= 1;
        assert!(Signed::check(&changed).is_err() && Signed::check(&good[..index]).is_err());
    }
    let wordy = Transfer {
        memo: vec![0; 1025].into(),
        ..transfer(1, 2, 5, 0)
    };
    for (bad, why) in [
        (
            transfer(1, 2, 5, 0).sign(&key(2)),
            "the payer did not sign it",
        ),
        (pay(1, 2, 0, 0), "the amount is 0"),
        (wordy.sign(&key(1)), "the memo is over 1024 bytes"),
    ] {
        assert_eq!(Signed::check(&bad), Err(why.into()));
        assert!(!Signed::all_pass(&[&good, &bad]));
    }
    assert!(Signed::all_pass(&[&good, &pay(2, 1, 1, 0)]));
}

#[test]
fn the_first_release_s_logs_keep_the_rule_without_the_cofactor() {
    let [none, torsion, ..] = curve25519_dalek::constants::EIGHT_TORSION;
    let sign = |digest| signature::tests::craft((5, none), (7, torsion), digest);
    let from = sign(Default::default()).payer;
    let mut bytes = Transfer {
        from,
        ..transfer(1, 2, 5, 0)
    }
    .sign(&key(1))
    .to_vec();
    let (signed, signature) = bytes.split_last_chunk_mut().unwrap();
    *signature = sign(transfer::digest(signed)).signature.0;
    assert_eq!(Signed::check(&bytes), Ok(()));
    assert!(Signed::check_in_version_0(&bytes).is_err());
    assert_eq!(Signed::check_in_version_0(&pay(1, 2, 5, 0)), Ok(()));
}

#[test]
fn a_genesis_is_checked_and_its_id_ignores_how_it_was_saved() {
    let (one, two) = (key(1).account().to_string(), key(2).account());
    let (upper, most) = (one.to_uppercase(), i64::MAX);
    let resaved = format!("\u{feff}version = 1\r\naccounts.\"{upper}\" = 1_00\r\n");
    assert_eq!(load(&resaved).unwrap().id(), genesis().id());
    for (accounts, why) in [
        (String::new(), "no account has any funds"),
        (format!("{one} = -1"), "line 3"),
        (format!("{one} = 1\n{upper} = 2"), "listed twice"),
        (
            "shop = 1".into(),
            "the account \"shop\": expected 64 hex digits",
        ),
        (
            format!("{} = 1", "00".repeat(32)),
            "not an Ed25519 public key",
        ),
        (
            format!("{one} = {most}\n{two} = {most}\n{} = 2", key(3).account()),
            "add up to more",
        ),
    ] {
        let error = load(&format!("version = 1\n[accounts]\n{accounts}")).unwrap_err();
        assert!(
            error.contains(why) && error.contains("genesis.toml"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_book_moves_funds_once_and_answers_for_earlier_blocks() {
    let (blocks, mut book) = (history().await.1, Book::new(&genesis()));
    assert!(book.execute(&blocks[1]).is_err());
    let done: Vec<_> = blocks
        .iter()
        .map(|block| book.execute(block).unwrap())
        .collect();
    assert_eq!((done, book.supply()), (vec![1, 2, 1], 100));
    let outcomes = [0, 1, 2, 3].map(|index| {
        book.outcome(Place {
            height: Height(1),
            index,
        })
        .unwrap()
    });
    let refusals = [Refusal::Nonce(1), Refusal::Funds(40), Refusal::OtherLedger];
    assert_eq!(
        (outcomes[0], &outcomes[1..]),
        (Ok(()), &refusals.map(Err)[..])
    );
    let at = |height| {
        [1, 2, 3]
            .map(|owner| book.balance_at(&key(owner).account(), Height(height)))
            .map(|balance| (balance.funds, balance.nonce))
    };
    assert_eq!(at(0), [(100, 0), (0, 0), (0, 0)]);
    assert_eq!(at(1), [(40, 1), (60, 0), (0, 0)]);
    assert_eq!(at(3), [(5, 2), (55, 2), (40, 0)]);
}

#[tokio::test]
async fn a_books_hash_at_a_block_is_the_same_from_any_later_one() {
    let (blocks, mut book) = (history().await.1, Book::new(&genesis()));
    let mut digests = vec![book.digest()];
    for block in &blocks {
        book.execute(block).unwrap();
        assert!(!digests.contains(&book.digest()));
        digests.push(book.digest());
    }
    let all = |book: &Book| [0, 1, 2, 3].map(|height| book.digest_at(Height(height)));
    assert_eq!(all(&book)[..], digests);
    book.corrupt(key(3).account(), 0);
    assert!(all(&book).iter().all(|digest| !digests.contains(digest)));
}

#[tokio::test]
async fn an_audit_compares_at_marks_rests_when_confirmed_and_rebuilds_ever_more_rarely() {
    let (mut blocks, mut book, mut audit) =
        (history().await.1, Book::new(&genesis()), Audit::default());
    let mut parent = genesis().id();
    for (block, time) in blocks.iter_mut().zip([3999, 4000, 7999]) {
        (block.header.time.0, block.header.parent) = (time, parent);
        parent = block.header.hash();
        book.execute(block).unwrap();
    }
    let heights = [(); 2].map(|()| audit.tick(&book).unwrap().0.height);
    assert_eq!(heights, [Height(2), Height(3)]);
    assert!(!audit.hear(Verdict::Open) && audit.tick(&book).is_some());
    audit.tick(&book);
    assert!(!audit.hear(Verdict::Confirmed));
    assert!((0..200).all(|_| audit.tick(&book).is_none()));

    book.corrupt(key(1).account(), 6);
    let mut rebuilds =
        (0..4000).filter(|_| audit.tick(&book).is_some() && audit.hear(Verdict::Disputed));
    assert_eq!(rebuilds.next(), Some(0));
    assert!((5..20).contains(&rebuilds.count()));
}

fn read_all(path: &Path, cluster: &ClusterConfig) -> Result<Vec<Block>, String> {
    let mut export =
        Export::open(path, Verifier::new(cluster)).map_err(|cause| cause.to_string())?;
    std::iter::from_fn(|| export.read().map_err(|cause| cause.to_string()).transpose()).collect()
}

#[tokio::test]
async fn any_changed_byte_or_cut_in_an_export_fails_and_names_its_block() {
    let ((cluster, blocks), folder) = (history().await, TempDir::new().unwrap());
    let (mut bytes, path) = (Vec::new(), folder.path().join("export"));
    let mut writer = ExportWriter::new(&mut bytes, Height(1), Height(3)).unwrap();
    let mut owners = vec![String::from("block"); export::PREAMBLE_BYTES as usize];
    for block in &blocks {
        writer.push(block).unwrap();
        let name = format!(", block {}: ", block.header.height);
        owners.resize(owners.len() + export::frame(block).unwrap().len(), name);
    }
    let verify = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        read_all(&path, &cluster)
    };
    assert_eq!((verify(&bytes), owners.len()), (Ok(blocks), bytes.len()));
    for (index, owner) in owners.iter().enumerate() {
        let mut changed = bytes.clone();
        changed[index] ^= 1 << (index % 8);
        for error in [&changed[..], &bytes[..index]].map(|damaged| verify(damaged).unwrap_err()) {
            assert!(error.contains(owner), "byte {index}: {error}");
        }
    }
    assert!(
        verify(&[&bytes[..], b"\n"].concat())
            .unwrap_err()
            .contains("the file goes on")
    );
}

#[tokio::test]
async fn an_archive_keeps_what_verifies_and_sets_the_rest_aside() {
    let ((cluster, blocks), data) = (history().await, TempDir::new().unwrap());
    let (folder, all) = (data.path().join("ledger"), Height(u64::MAX));
    let open =
        |genesis: &Genesis, limit| Archive::open(&folder, genesis, Verifier::new(&cluster), limit);
    let mut archive = open(&genesis(), all).unwrap();
    blocks
        .iter()
        .for_each(|block| archive.append(block).unwrap());
    assert_eq!(
        archive.frames(Height(3)).unwrap(),
        export::frame(&blocks[2]).unwrap()
    );
    assert!(
        [0, 4, 5, u64::MAX]
            .iter()
            .all(|height| archive.frames(Height(*height)).unwrap().is_empty())
    );

    let whole = fs::read(folder.join("blocks")).unwrap();
    let other = load(&Genesis::text(key(2).account(), 100)).unwrap();
    assert!(
        open(&other, all)
            .err()
            .unwrap()
            .to_string()
            .contains("genesis.toml")
    );
    assert_eq!(fs::read(folder.join("blocks")).unwrap(), whole);

    assert_eq!(
        open(&genesis(), Height(1)).unwrap().last,
        Some(blocks[0].header)
    );
    assert_eq!(
        read_all(&folder.join("aside-1"), &cluster).unwrap(),
        blocks[1..]
    );

    let mut flipped = whole.clone();
    *flipped.last_mut().unwrap() ^= 1;
    for damaged in [&flipped[..], &whole[..whole.len() - 1]] {
        fs::write(folder.join("blocks"), damaged).unwrap();
        open(&genesis(), all).unwrap().append(&blocks[2]).unwrap();
        assert_eq!(fs::read(folder.join("blocks")).unwrap(), whole);
    }
}
