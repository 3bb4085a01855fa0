//! Hosts from era to era: whom each links with, and how activations get about.
//!
//! A link joins two ends of one era. Ends of different eras exchange activations when one calls
//! the other, and each end calls the voters of its own era again and again.

use std::time::Duration;

use bytes::Bytes;
use smr_engine::{
    Digest, Era, Input, ReplicaId, StateMachine,
    era::{Activation, Chain, Learned, folder_of},
};

use super::{
    Action, Cast, World,
    queue::{End, Task},
};
use crate::{
    adversary::Adversary,
    checks,
    dice::ms,
    failure::Promise,
    keys::Keys,
    node::{CastId, Crash, Role},
};

/// How often an end calls those with which it has no link.
const REDIAL: Duration = ms(60);

impl<S: StateMachine> World<S> {
    /// The last era that any host has entered.
    pub fn era(&self) -> Era {
        self.chain.last().charter.era
    }

    /// The nodes that vote in that era, by index.
    pub fn voters(&self) -> Vec<usize> {
        self.casts[self.latest.0].voters.clone()
    }

    /// The nodes that follow in that era, and have never voted.
    pub fn followers(&self) -> Vec<usize> {
        let served = self.served_casts().flat_map(|cast| cast.voters.clone());
        let served = Vec::from_iter(served);
        let follows = |node: &usize| !served.contains(node) && !self.nodes[*node].is_gone;
        (0..self.nodes.len()).filter(follows).collect()
    }

    /// The casts of the eras that have taken effect.
    pub(super) fn served_casts(&self) -> impl Iterator<Item = &Cast> {
        let has_served = |cast: &&Cast| self.chain.named(&cast.keys.members.era).is_some();
        self.casts.iter().filter(has_served)
    }

    /// Whether the node is in that era.
    pub fn has_entered(&self, node: usize) -> bool {
        self.nodes[node].cast == self.latest
    }

    /// Stops the node's machine for good.
    pub fn dismiss(&mut self, node: usize) {
        self.note(format!("node {node} is switched off for good"));
        self.nodes[node].is_gone = true;
        self.crash(node, Crash::Power);
    }

    /// Gives the current `cluster.toml` to each client and follower that is left with no address at
    /// which an honest machine runs.
    fn redistribute(&mut self) {
        let ends = (self.honest().into_iter().map(End::Node))
            .chain((0..self.clients.len()).map(End::Client));
        for end in ends.collect::<Vec<_>>() {
            let is_there = |node: &usize| {
                let other = &self.nodes[*node];
                End::Node(*node) != end && other.role != Role::Byzantine && !other.is_gone
            };
            let (cast, is_voter) = (
                self.cast_of(end),
                end.node().is_some_and(|node| self.voters().contains(&node)),
            );
            if cast != self.latest && !is_voter && !self.casts[cast.0].voters.iter().any(is_there) {
                self.marks.hit("an end had no live address left");
                self.on_activations(end, &encoded(&self.chain, Era(0)));
            }
        }
    }

    /// Hands every activation to every host that runs, as `smr members sync` does.
    pub fn sync_members(&mut self) {
        for node in 0..self.nodes.len() {
            self.on_activations(End::Node(node), &encoded(&self.chain, Era(0)));
        }
    }

    /// The secrets of the era whose charter has this hash.
    pub fn keys_of(&self, charter: &Digest) -> Option<&Keys> {
        let mut keys = self.casts.iter().map(|cast| &cast.keys);
        keys.find(|keys| keys.members.era == *charter)
    }

    /// Whether every charter that was signed would have at most `t` faulty voters, were `nodes`
    /// faulty too.
    pub(crate) fn can_spare(&self, nodes: &[usize]) -> bool {
        self.casts.iter().all(|cast| self.tolerates(cast, nodes))
    }

    pub(super) fn tolerates(&self, cast: &Cast, nodes: &[usize]) -> bool {
        let is_faulty = |node: &&usize| !self.is_checked(**node) || nodes.contains(node);
        cast.voters.iter().filter(is_faulty).count() <= cast.keys.members.quorum.t()
    }

    /// Hands a node an encoded activation.
    pub fn tell(&mut self, node: usize, activation: &Bytes) {
        self.on_activations(End::Node(node), std::slice::from_ref(activation));
    }

    /// The cast of the era that the node is in, or was in when it last ran.
    pub(crate) fn cast(&self, node: usize) -> &Cast {
        &self.casts[self.nodes[node].cast.0]
    }

    pub(super) fn adversary(&mut self, node: usize) -> &mut Adversary {
        &mut self.casts[self.nodes[node].cast.0].adversary
    }

    pub(super) fn cast_named(&self, chain: &Chain) -> Option<CastId> {
        let is_named = |cast: &Cast| cast.keys.members.era == chain.last().era;
        self.casts.iter().position(is_named).map(CastId)
    }

    /// What the node is called on the links of its era. A retired one has none.
    pub(super) fn address(&self, node: usize) -> Option<ReplicaId> {
        let own = &self.nodes[node];
        match own.part() {
            smr_engine::Role::Voter => Some(own.id()),
            smr_engine::Role::Follower => Some(ReplicaId::new(own.id().get() + node as u8)),
            _ => None,
        }
    }

    /// Lets the node's host act on what it knows, and says whether that gave it a new engine.
    pub(super) fn settle(&mut self, node: usize) -> bool {
        if self.nodes[node].site.is_none() {
            return false;
        }
        let settled = self.guard(node, |own, now| {
            Some(own.engine.as_mut()?.host_mut()?.settle(now))
        });
        if settled != Some(true) {
            return false;
        }
        let is_of_no_link = |input: &Input| !matches!(input, Input::Frame(..) | Input::Link(..));
        self.nodes[node].inbox.retain(is_of_no_link);
        self.hint_links(node, false);
        self.take_seat(node);
        self.hint_links(node, true);
        true
    }

    /// Notes the era that the node's host has opened.
    pub(super) fn take_seat(&mut self, node: usize) {
        let Some(host) = self.nodes[node].host() else {
            return;
        };
        let (members, seat) = (host.members().clone(), host.seat().clone());
        let chain = host.chain().up_to(members.charter.era);
        let Some(cast) = self.cast_named(&chain) else {
            let message = format!("node {node} enters an era that no administrator signed");
            return self.judge(Err((Promise::NoIntrusion, message)));
        };
        let own = &mut self.nodes[node];
        let (setup, opening) = (&mut own.setup, chain.activation(members.charter.era));
        setup.disk = folder_of(&(own.disk.clone() as _), &members.charter);
        setup.opening = opening.map(|activation| activation.opening.clone());
        (setup.me, setup.signer, own.cast) = (seat.me, seat.signer, cast);
        (setup.rules, setup.members) = (members.charter.rules.clone(), members);
        for activation in chain.activations() {
            self.note_activation(node, activation);
        }
        if seat.role == smr_engine::Role::Voter {
            let latency = self.network.latency;
            self.schedule(latency, Action::VoterUp(cast, seat.me));
        }
        self.schedule(self.network.latency, Action::Calls { again: false });
        self.dismiss_removed();
    }

    fn note_activation(&mut self, node: usize, activation: &std::sync::Arc<Activation>) {
        let learned = (self.chain).add(activation.clone(), &*self.keys.authority);
        if let (Ok(Learned::New), Some(cast)) = (&learned, self.cast_named(&self.chain)) {
            self.note(format!("era {} has begun", self.era()));
            let kept = self.casts[self.latest.0].adversary.kept();
            self.casts[cast.0].adversary.inherit(kept);
            (self.latest, self.keys) = (cast, self.casts[cast.0].keys.clone());
            self.keys.members = self.chain.last().clone();
            if self.is_unharmed() {
                let voters = self.voters().into_iter().map(|node| &self.nodes[node]);
                self.judge(checks::is_held(activation, voters));
            }
        }
        if self.within_budget() {
            self.judge(checks::is_the_one(node, activation, &self.chain));
        }
    }

    /// Whether no machine has met a transient fault.
    pub(super) fn is_unharmed(&self) -> bool {
        self.nodes.iter().all(|node| node.role != Role::Corrupted)
    }

    /// Switches off the voters of earlier eras at the first moment at which they may go.
    fn dismiss_removed(&mut self) {
        let voters = self.voters();
        let holders = voters.iter().filter(|node| self.has_entered(**node));
        if !self.scenario.dismisses || holders.count() < self.quorum().live() {
            return;
        }
        for node in Vec::from_iter(self.served_casts().flat_map(|cast| cast.voters.clone())) {
            if !voters.contains(&node) && !self.nodes[node].is_gone {
                self.marks.hit("a removed replica went at the first moment");
                self.dismiss(node);
            }
        }
    }

    fn cast_of(&self, end: End) -> CastId {
        match end {
            End::Node(node) => self.nodes[node].cast,
            End::Client(client) => self.clients[client].cast,
        }
    }

    fn chain_of(&self, end: End) -> Option<&Chain> {
        match end {
            End::Node(node) => Some(self.nodes[node].host()?.chain()),
            End::Client(client) => Some(&self.clients[client].chain),
        }
    }

    /// The nodes that an end calls: the voters of its era, and those that its host awaits.
    fn callees(&self, end: End) -> Vec<usize> {
        let next = end
            .node()
            .and_then(|node| self.nodes[node].host()?.awaited());
        let is_next = |cast: &&Cast| Some(&cast.keys.members.charter) == next.as_ref();
        let casts = self.casts.iter().filter(is_next);
        let casts = casts.chain([&self.casts[self.cast_of(end).0]]);
        casts.flat_map(|cast| cast.voters.clone()).collect()
    }

    /// Has every end make its calls.
    pub(super) fn make_calls(&mut self, again: bool) {
        if again {
            self.schedule(REDIAL, Action::Calls { again });
        }
        if self.casts.len() == 1 {
            return;
        }
        let nodes = (0..self.nodes.len()).map(End::Node);
        for caller in nodes.chain((0..self.clients.len()).map(End::Client)) {
            for callee in self.callees(caller).into_iter().map(End::Node) {
                self.hello(caller, callee);
                self.hello(callee, caller);
            }
        }
        for liar in 0..self.nodes.len() {
            self.push_forgery(liar);
        }
        self.redistribute();
    }

    /// Sends `to` the activations from its era on, unless `from` is in that era or behind it.
    fn hello(&mut self, from: End, to: End) {
        let (own, theirs) = (self.cast_of(from), self.cast_of(to));
        let era = |cast: CastId| self.casts[cast.0].keys.members.charter.era;
        let is_cut = match (from, to) {
            (End::Node(from), End::Node(to)) => self.network.cut.contains(&(to, from)),
            (End::Node(node), _) | (_, End::Node(node)) => self.nodes[node].ignores_clients,
            _ => true,
        };
        if own == theirs || era(own) < era(theirs) || is_cut || self.chain_of(to).is_none() {
            return;
        }
        let Some(activations) = self.chain_of(from).map(|chain| encoded(chain, era(theirs))) else {
            return;
        };
        let is_kept_back = from.node().is_some_and(|node| {
            self.nodes[node].role == Role::Byzantine && self.adversary(node).hoards(to.node())
        });
        if !is_kept_back {
            self.send_activations(from, to, activations);
        }
    }

    /// Has a liar offer some end an activation of the last charter that was signed.
    fn push_forgery(&mut self, liar: usize) {
        let amendment = self.proposals.last().map(|last| &last.amendment);
        let (Some(amendment), Some(engine), Role::Byzantine) =
            (amendment, &self.nodes[liar].engine, self.nodes[liar].role)
        else {
            return;
        };
        let adversary = &mut self.casts[self.nodes[liar].cast.0].adversary;
        if let Some(forgery) = adversary.forge_activation(amendment, engine, &self.nodes) {
            let to = match self.dice.percent(70) {
                true => End::Node(self.dice.index(self.nodes.len())),
                false => End::Client(self.dice.index(self.clients.len())),
            };
            self.marks.hit("a liar forged an activation");
            self.send_activations(End::Node(liar), to, vec![forgery]);
        }
    }

    fn send_activations(&mut self, from: End, to: End, activations: Vec<Bytes>) {
        let [delay, _] = self.network.delays(&mut self.dice, from.node(), to.node());
        if let Some(delay) = delay {
            self.schedule(delay, Action::Activations(to, activations));
        }
    }

    pub(super) fn on_activations(&mut self, to: End, activations: &[Bytes]) {
        let node = match to {
            End::Client(client) => return self.teach_client(client, activations),
            End::Node(node) => node,
        };
        let has_news = self.guard(node, |own, now| {
            let host = own.engine.as_mut()?.host_mut()?;
            let learned = activations.iter().map_while(|it| host.learn(it, now).ok());
            Some(learned.filter(|it| *it == Learned::New).count() > 0)
        });
        if has_news == Some(true) {
            self.schedule_for(node, Duration::ZERO, Task::Wake);
        }
    }
}

/// The activations of `chain` from that of era `first` on.
fn encoded(chain: &Chain, first: Era) -> Vec<Bytes> {
    let activations = chain.activations();
    let wanted = activations.filter(|it| it.amendment.charter.era >= first);
    wanted.map(|activation| activation.encode()).collect()
}
