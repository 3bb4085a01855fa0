//! Shows one of four replicas exactly the reliable deliveries that a schedule calls for.

use smr_mvc::{BrbRow, Mvc, Relay, Row, Shortcuts, Vbb, VbbRow};

use super::{CheapCoin, NAME, four, id};

/// What is delivered from each of the four senders.
#[derive(Clone, Copy, Debug)]
pub struct View {
    pub inits: [Option<u8>; 4],
    pub valids: [Option<bool>; 4],
}

impl View {
    /// One character for each sender: its value or `t`/`f`, and `-` for nothing.
    pub fn new(inits: &str, valids: &str) -> View {
        let parse = |text: &str| {
            let bytes: [u8; 4] = text.as_bytes().try_into().unwrap();
            bytes.map(|byte| (byte != b'-').then_some(byte))
        };
        View {
            inits: parse(inits),
            valids: parse(valids).map(|valid| valid.map(|byte| byte == b't')),
        }
    }

    /// The row of a peer that is ready for all of it.
    pub fn vbb_row(&self) -> VbbRow<u8> {
        fn ready<V>(values: [Option<V>; 4]) -> BrbRow<V> {
            let relays = values.map(|ready| Relay { echo: None, ready }).into();
            BrbRow { sent: None, relays }
        }
        let (init, valid) = (ready(self.inits), ready(self.valids));
        VbbRow { init, valid }
    }

    /// The same, from a peer whose binary consensus has `decided`.
    pub fn row(&self, decided: Option<bool>) -> Row<u8> {
        let mut row = Row {
            vbb: self.vbb_row(),
            ..Row::default()
        };
        row.binary.decided = decided;
        row
    }

    /// Shows this to replica 0.
    pub fn show_vbb(&self, vbb: &mut Vbb<u8>) {
        (1..4).for_each(|peer| vbb.receive(id(peer), self.vbb_row()).unwrap());
        vbb.step();
    }

    /// Shows this to replica 0.
    pub fn show_mvc(&self, mvc: &mut Mvc<u8>, decided: Option<bool>) {
        (1..4).for_each(|peer| mvc.receive(id(peer), self.row(decided)).unwrap());
        mvc.step(&CheapCoin::always(true));
    }
}

/// Replica 0, which has broadcast `a` and sees this view.
pub fn vbb_seeing(inits: &str, valids: &str) -> Vbb<u8> {
    let mut vbb = Vbb::new(four(), id(0));
    vbb.broadcast(b'a');
    View::new(inits, valids).show_vbb(&mut vbb);
    vbb
}

/// Replica 0, which has proposed `a` and sees this view.
pub fn mvc_seeing(inits: &str, valids: &str, decided: Option<bool>) -> Mvc<u8> {
    let mut mvc = Mvc::new(four(), id(0), NAME, Shortcuts::Off);
    mvc.propose(b'a');
    View::new(inits, valids).show_mvc(&mut mvc, decided);
    mvc
}
