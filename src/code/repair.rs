//! Repair as separate steps for helpers and newcomers, with explicit messages between them.
//!
//! A repair is a list of transfers, from which each party's step is derived. The list depends
//! only on the spec, the lost blocks and the available ones, so each party can derive it alone.

use std::collections::BTreeMap;

use super::circuit::{Circuit, Sum, single};
use super::construction::Transfer;
use super::error::{check_ascending, check_count, split};
use super::{Code, CodeError, Plan};

/// What one party to a [`Repair`] sends to another. Parties are named by their blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The sender: a helper, or a newcomer in the exchange.
    pub from: usize,
    /// The newcomer that it is for.
    pub to: usize,
    /// A whole number of sub-blocks' worth.
    pub bytes: Vec<u8>,
}

/// A repair that transfers as little as the code allows, made by [`Code::repair`].
///
/// 1. Each of the [`helpers`](Self::helpers) reads its [`reads`](Self::reads) and calls
///    [`help`](Self::help).
/// 2. Each newcomer calls [`exchange`](Self::exchange) on the helpers' messages. Only the Beehive
///    codes send anything here.
/// 3. Each newcomer calls [`finish`](Self::finish) on the messages of both stages.
///
/// Messages are not a storage format: all the parties must run the same release of this crate.
#[derive(Debug)]
pub struct Repair {
    helpers: BTreeMap<usize, Step>,
    exchanges: BTreeMap<usize, Step>,
    finishes: BTreeMap<usize, Step>,
}

/// The other parties to a step, ascending, and how many symbols each sends or gets.
type Parties = Vec<(usize, usize)>;

/// One party's computation. A helper's plan names its inputs by sub-block index, and a
/// newcomer's by position among the symbols that it receives.
#[derive(Debug)]
struct Step {
    senders: Parties,
    plan: Plan,
    receivers: Parties,
}

pub(super) fn plan(code: &Code, lost: &[usize], available: &[bool]) -> Result<Repair, CodeError> {
    check_ascending("lost blocks", lost, code.n())?;
    check_count("availability flags", code.n(), available.len())?;
    let available: Vec<bool> = (0..code.n())
        .map(|block| available[block] && !lost.contains(&block))
        .collect();
    let mut transfers = match code.construction().joint_hint(lost, &available) {
        Some(transfers) => transfers,
        None => separate_transfers(code, lost, &available)?,
    };
    transfers.sort_by_key(|transfer| (transfer.from, transfer.to));
    let select =
        |keep: &dyn Fn(&Transfer) -> bool| transfers.iter().filter(|t| keep(t)).collect::<Vec<_>>();

    let mut repair = Repair {
        helpers: BTreeMap::new(),
        exchanges: BTreeMap::new(),
        finishes: BTreeMap::new(),
    };
    for helper in (0..code.n()).filter(|&block| available[block]) {
        let sent = select(&|t| t.from == helper);
        if !sent.is_empty() {
            repair
                .helpers
                .insert(helper, helper_step(code, helper, &sent));
        }
    }
    for &newcomer in lost {
        let from_helpers = select(&|t| t.to == newcomer && available[t.from]);
        let exchange = newcomer_step(code, &from_helpers, &select(&|t| t.from == newcomer));
        repair.exchanges.insert(newcomer, exchange);
        let keep = |index| Transfer {
            from: newcomer,
            to: newcomer,
            symbol: single(index),
        };
        let kept: Vec<Transfer> = code.shape.sub_blocks(newcomer).map(keep).collect();
        let finish = newcomer_step(code, &select(&|t| t.to == newcomer), &Vec::from_iter(&kept));
        repair.finishes.insert(newcomer, finish);
    }
    Ok(repair)
}

fn separate_transfers(
    code: &Code,
    lost: &[usize],
    available: &[bool],
) -> Result<Vec<Transfer>, CodeError> {
    let mut transfers = Vec::new();
    for &to in lost {
        let plan = code.plan(&Vec::from_iter(code.shape.sub_blocks(to)), available)?;
        let symbols = match code.construction().hint(to, available) {
            Some(computed) if computed.len() < plan.inputs().len() => computed,
            _ => plan.inputs().iter().copied().map(single).collect(),
        };
        transfers.extend(symbols.into_iter().map(|symbol| Transfer {
            from: symbol[0].0 / code.alpha(),
            to,
            symbol,
        }));
    }
    Ok(transfers)
}

fn helper_step(code: &Code, helper: usize, sent: &[&Transfer]) -> Step {
    let own = Vec::from_iter(code.shape.sub_blocks(helper));
    let mut circuit = Circuit::new(own.len());
    for transfer in sent {
        circuit.output(
            transfer
                .symbol
                .iter()
                .map(|&(index, weight)| (index - own[0], weight))
                .collect(),
        );
    }
    Step::new(&[], circuit, &own, sent)
}

fn newcomer_step(code: &Code, received: &[&Transfer], sent: &[&Transfer]) -> Step {
    let symbols = |transfers: &[&Transfer]| {
        transfers
            .iter()
            .map(|t| t.symbol.clone())
            .collect::<Vec<Sum>>()
    };
    let circuit = code
        .construction()
        .solve(&symbols(received), &symbols(sent));
    let circuit = circuit.expect("a code's transfers suffice for its repair");
    Step::new(received, circuit, &Vec::from_iter(0..received.len()), sent)
}

impl Repair {
    /// The blocks that help, ascending.
    pub fn helpers(&self) -> Vec<usize> {
        self.helpers.keys().copied().collect()
    }

    /// The sub-blocks that `helper` has to read, ascending. Empty if it is not a helper.
    pub fn reads(&self, helper: usize) -> &[usize] {
        self.helpers
            .get(&helper)
            .map_or(&[], |step| step.plan.inputs())
    }

    /// A helper's step: its messages, given one buffer for each of its [`reads`](Self::reads).
    pub fn help(&self, helper: usize, sub_blocks: &[&[u8]]) -> Result<Vec<Message>, CodeError> {
        let step = step_of(&self.helpers, helper, "helper")?;
        check_count("sub-blocks", step.plan.inputs().len(), sub_blocks.len())?;
        step.send(helper, sub_blocks, sub_blocks[0].len())
    }

    /// A newcomer's messages to the other newcomers. `inbox` must have what the helpers sent it,
    /// in any order; other messages are ignored.
    pub fn exchange(&self, newcomer: usize, inbox: &[Message]) -> Result<Vec<Message>, CodeError> {
        step_of(&self.exchanges, newcomer, "newcomer")?.relay(newcomer, inbox)
    }

    /// A newcomer's block. `inbox` must have what the helpers and the other newcomers sent it.
    pub fn finish(&self, newcomer: usize, inbox: &[Message]) -> Result<Vec<u8>, CodeError> {
        // The last step's only receiver is the newcomer itself.
        let mut kept = step_of(&self.finishes, newcomer, "newcomer")?.relay(newcomer, inbox)?;
        Ok(kept.remove(0).bytes)
    }
}

fn step_of<'a>(
    steps: &'a BTreeMap<usize, Step>,
    block: usize,
    role: &str,
) -> Result<&'a Step, CodeError> {
    steps.get(&block).ok_or_else(|| {
        CodeError::InvalidArgument(format!("block {block} is not a {role} in this repair"))
    })
}

impl Step {
    fn new(
        received: &[&Transfer],
        circuit: Circuit,
        input_names: &[usize],
        sent: &[&Transfer],
    ) -> Self {
        let parties = |transfers: &[&Transfer], party: fn(&Transfer) -> usize| {
            transfers
                .chunk_by(|a, b| party(a) == party(b))
                .map(|run| (party(run[0]), run.len()))
                .collect()
        };
        Self {
            senders: parties(received, |transfer| transfer.from),
            plan: Plan::new(circuit, input_names, (0..sent.len()).collect()),
            receivers: parties(sent, |transfer| transfer.to),
        }
    }

    /// Runs a newcomer's step on the messages addressed to it.
    fn relay(&self, me: usize, inbox: &[Message]) -> Result<Vec<Message>, CodeError> {
        let mut symbols = Vec::new();
        for &(sender, count) in &self.senders {
            let message = inbox
                .iter()
                .find(|message| (message.from, message.to) == (sender, me));
            let message = message.ok_or_else(|| {
                CodeError::InvalidArgument(format!(
                    "the message from block {sender} to block {me} is missing"
                ))
            })?;
            symbols.extend(split("a message", &message.bytes, count)?);
        }
        let len = symbols[0].len();
        symbols
            .iter()
            .try_for_each(|symbol| check_count("bytes in every sub-block", len, symbol.len()))?;
        let inputs: Vec<&[u8]> = self
            .plan
            .inputs()
            .iter()
            .map(|&position| symbols[position])
            .collect();
        self.send(me, &inputs, len)
    }

    fn send(&self, from: usize, inputs: &[&[u8]], len: usize) -> Result<Vec<Message>, CodeError> {
        let blank = |&(to, count): &(usize, usize)| Message {
            from,
            to,
            bytes: vec![0; count * len],
        };
        let mut messages: Vec<Message> = self.receivers.iter().map(blank).collect();
        let mut outputs: Vec<&mut [u8]> = match len {
            0 => self
                .plan
                .outputs()
                .iter()
                .map(|_| Default::default())
                .collect(),
            _ => messages
                .iter_mut()
                .flat_map(|message| message.bytes.chunks_mut(len))
                .collect(),
        };
        self.plan.run(inputs, &mut outputs)?;
        Ok(messages)
    }
}
