//! Requests through the native client.

use std::{rc::Rc, time::Instant};

use smr_core::{Client, Error};
use smr_kv::{Command, Reply, Store};

use super::{
    load::{Answer, Caller, Key, Turn},
    workload::Workload,
};

/// One of the users of a shared client.
#[derive(Clone)]
pub struct Native {
    pub client: Client<Store>,
    pub workload: Workload,
    pub value: Rc<[u8]>,
}

impl Native {
    fn command(&self, key: Key) -> Command {
        match self.workload {
            Workload::Writes => Command::set(key, &self.value),
            Workload::Reads => Command::get(key),
        }
    }

    fn judge(&self, result: Result<Reply, Error>) -> Answer {
        match (self.workload, result) {
            (Workload::Writes, Ok(Reply::Ok)) | (Workload::Reads, Ok(Reply::Bulk(_))) => {
                Answer::Done
            }
            (Workload::Reads, Ok(Reply::Nil)) => Answer::Miss,
            (_, Ok(Reply::Error(refusal))) => Answer::Failed(refusal.as_str().into()),
            (_, Ok(_)) => Answer::Failed("a reply of the wrong type".into()),
            (_, Err(error)) => Answer::Failed(error.to_string()),
        }
    }
}

impl Caller for Native {
    async fn call(&mut self, turn: &mut Turn<'_>) -> Result<(), String> {
        let commands = turn.keys().map(|key| self.command(key));
        let results = self.client.submit_all(commands).await;
        let now = Instant::now();
        for result in results {
            turn.answer(self.judge(result), now);
        }
        Ok(())
    }
}
