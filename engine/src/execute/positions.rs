//! Tells a client where among the notifications its command stands.

use super::{budget::Budget, erased::Ran};
use crate::{
    feed::Position,
    request::{Packed, tag},
};

impl Ran {
    /// The same `output` for each of `commands`, none of which applies.
    pub(super) fn without_applying(commands: &Packed, output: &[u8]) -> Ran {
        let mut ran = Ran::default();
        for _ in commands.items() {
            Packed::push(&mut ran.outputs, output);
        }
        ran.spent = Budget::of_command(0, ran.outputs.len(), 0);
        ran
    }

    /// Puts a position before each output. The round began at `start`, and had emitted `before`
    /// notifications when the first of these commands came.
    pub(super) fn add_positions(&mut self, start: Position, mut before: u64) {
        let plain = Packed(std::mem::take(&mut self.outputs).into());
        let mut emitted = self.emitted.iter().peekable();
        for (index, output) in (0..).zip(plain.items()) {
            if let Some((_, count)) = emitted.next_if(|(emitter, _)| *emitter == index) {
                before = *count;
            }
            let number = start.number.wrapping_add(before);
            let position = Position { number, ..start }.to_bytes();
            match output {
                [tag::DECLINED] => Packed::push(&mut self.outputs, output),
                _ => Packed::push(
                    &mut self.outputs,
                    &[&[tag::POSITION][..], &position, output].concat(),
                ),
            }
        }
        let added = self.outputs.len() - plain.0.len();
        self.spent = self.spent.plus(Budget::of_command(0, added, 0));
    }
}
