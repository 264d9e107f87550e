//! Requests on sharded tables: each goes to the owners of its keys, and follows them if they have moved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;
use xashard_client::slots::{slot_of, slot_of_prefix};
use xashard_client::wire::{
    Action, Answer, Consistency, FullOp, FullTransact, Moving, Op, Reply, Request, Scan, Slots,
};
use xashard_client::{Code, Error};

use super::requester::Sender;
use super::shards::Shards;
use super::snapshots::{as_ops, as_reply};
use super::{Dispatcher, Requester, Served};
use crate::format::Level;
use crate::format::slots::Layout;
use crate::slots::layouts::{self, Survey};
use crate::slots::placement::{Placement, Routes};
use crate::txn::{At, Authority, Conditions, validate};

/// A shard that is still forming must not hold up the others.
const SURVEY_LIMIT: Duration = Duration::from_millis(300);

/// Whether the request is on a sharded table, and leaves it to the node to find the shards.
pub fn needs_routes(request: &Request, requester: &Requester, layout: &Layout) -> bool {
    match request {
        Request::Get { table, .. }
        | Request::Put { table, .. }
        | Request::Delete { table, .. }
        | Request::DropTable(table) => requester.named_shard.is_none() && layout.is_sharded(table),
        Request::Scan { table, scan, .. } => {
            layout.is_sharded(table) && !(requester.named_shard.is_some() && has_one_slot(scan))
        }
        Request::Transact(transact) => {
            transact.ops.iter().any(|op| op.shard.is_none() && layout.is_sharded(&op.table))
        }
        Request::CreateTable(..) => requester.conditions.sharded,
        _ => false,
    }
}

fn has_one_slot(scan: &Scan) -> bool {
    scan.prefix.as_deref().and_then(slot_of_prefix).is_some()
}

/// For one request.
pub struct Sharded<'a> {
    pub node: &'a Dispatcher,
    pub requester: &'a Requester,
}

impl Sharded<'_> {
    pub async fn answer(&self, request: Request, layout: Arc<Layout>) -> Served {
        let conditions = &self.requester.conditions;
        if conditions.keyed.is_some() {
            // The primary must see the request as it came, to tell a repeat by.
            if let Some(served) = self.node.pass_to_primary(&request, self.requester).await {
                return served;
            }
        }
        let served = match &request {
            Request::CreateTable(..) | Request::DropTable(_) => {
                Box::pin(self.change_tables(&request)).await.map(|it| Ok(it.into()).into())
            }
            Request::Get { .. } | Request::Put { .. } | Request::Delete { .. }
                if conditions.snapshot.is_none() =>
            {
                self.at_owner(request, layout).await
            }
            Request::Scan { scan, .. } if conditions.snapshot.is_none() && has_one_slot(scan) => {
                self.at_owner(request, layout).await
            }
            _ => Box::pin(self.run_ops(request, layout)).await,
        };
        served.unwrap_or_else(|error| Err(error).into())
    }

    async fn change_tables(&self, request: &Request) -> Result<Answer, Error> {
        let (shards, names) = (&self.node.shards, self.node.shards.all_names()?);
        self.check_shards(names.iter().map(String::as_str))?;
        match request {
            Request::CreateTable(..) if self.requester.named_shard.is_some() => {
                Err(Error::invalid("a sharded table is on all shards: leave `shard` out"))
            }
            Request::CreateTable(table, how) => {
                validate::table(table)?;
                layouts::create_table(shards, &names, table, how.engine.into()).await
            }
            Request::DropTable(table) => layouts::drop_table(shards, &names, table).await,
            _ => unreachable!("no other request changes the tables"),
        }
    }

    /// For a request whose keys are all in one slot.
    async fn at_owner(&self, mut request: Request, layout: Arc<Layout>) -> Result<Served, Error> {
        let (own, mut routes) = (self.node.shard(), Routes::new(layout));
        let mut may_be_stale = true;
        loop {
            let (table, key) = match &request {
                Request::Get { table, key, .. }
                | Request::Put { table, key, .. }
                | Request::Delete { table, key } => (table, &**key),
                Request::Scan { table, scan, .. } => {
                    (table, scan.prefix.as_deref().unwrap_or_default())
                }
                _ => unreachable!("no other request is of one slot"),
            };
            let slot = slot_of(key.as_bytes());
            let owner = routes
                .layout
                .owner(slot)
                .filter(|_| routes.layout.is_sharded(table))
                .unwrap_or(own);
            self.check_shards([owner])?;
            // A GTID may be of the slot's last owner, and only this replica's own rows are near.
            if let Request::Get { consistency, .. } | Request::Scan { consistency, .. } =
                &mut request
                && !(may_be_stale
                    && owner == own
                    && *consistency == Consistency::Stale { min_gtid: None })
            {
                *consistency = Consistency::Linearizable;
            }
            let served = self.node.send(request.clone(), &self.placed_on(owner)).await;
            if served.result.as_ref().err().and_then(Error::owner).is_none() {
                return Ok(served);
            }
            let refuser = owner.to_owned();
            Box::pin(routes.renew(&self.node.shards, &refuser, None)).await?;
            may_be_stale = false;
        }
    }

    /// For a transaction, a read at a snapshot, or a scan of all shards, which takes a snapshot of its own.
    async fn run_ops(&self, request: Request, layout: Arc<Layout>) -> Result<Served, Error> {
        let conditions = &self.requester.conditions;
        let lock_wait_ms =
            if let Request::Transact(transact) = &request { transact.lock_wait_ms } else { None };
        let (mut ops, single) = match request {
            Request::Scan { table, scan, .. } if conditions.snapshot.is_none() => {
                let op = Op::new(table, Action::Scan(scan));
                (vec![op.clone()], Some(op))
            }
            request => as_ops(request)?,
        };
        validate::ops_of_all_shards(&ops, &conditions.scans)?;
        let at = conditions.snapshot.or(single.as_ref().map(|_| At::Now));
        if at.is_some() {
            validate::only_reads(&ops, conditions)?;
        }
        if single.is_some() {
            ops[0].shard.clone_from(&self.requester.named_shard);
        }
        let (ops, token) =
            (FullOp::join(ops, &conditions.scans), at.and_then(At::taken).map(|id| id.to_string()));
        let layout = match &token {
            Some(token) => {
                layouts::read_at(&self.node.shards, &self.node.shards.names(), token).await?.into()
            }
            None => layout,
        };
        let (mut routes, mut lost_snapshots) = (Routes::new(layout), 0);
        loop {
            let (placement, placed) = Placement::new(&ops, &routes.layout, self.node.shard())?;
            self.check_shards(placement.shards())?;
            let Served { result, primary_url, share } =
                self.send_ops(FullTransact::new(placed, lock_wait_ms), &placement, at).await;
            let result = match result.and_then(Answer::try_from) {
                Err(error) => match placement.refuser(&error) {
                    Some(refuser) => {
                        routes.renew(&self.node.shards, &refuser, token.as_deref()).await?;
                        continue;
                    }
                    // The caller knows of no snapshot that could be gone.
                    None if error.code == Code::Timeout
                        && at.is_some()
                        && conditions.snapshot.is_none() =>
                    {
                        lost_snapshots += 1;
                        if lost_snapshots < 3 {
                            continue;
                        }
                        Err(Error::unavailable(&error.message))
                    }
                    None => Err(placement.relocate(error)),
                },
                // A receipt holds them as they were gathered.
                Ok(answer) if conditions.keyed.is_some() => Ok(answer.into()),
                Ok(mut answer) => {
                    let results = placement.gather(answer.results.take().unwrap_or_default());
                    match single {
                        Some(_) => as_reply(results, single),
                        None => Ok(Reply::from(Answer { results: Some(results), ..answer })),
                    }
                }
            };
            return Ok(Served { result, primary_url, share });
        }
    }

    async fn send_ops(
        &self,
        placed: FullTransact,
        placement: &Placement,
        at: Option<At>,
    ) -> Served {
        let keyed = self.requester.conditions.keyed.clone();
        if keyed.is_none() && at.is_none() {
            return self.node.coordinate(placed).await;
        }
        let (transact, scans) = placed.split();
        let request = Request::Transact(transact);
        // The caller's rights are checked, and do not cover the check of the layout.
        let mut requester =
            Requester::from(Conditions { keyed, scans, snapshot: at, ..Authority::Checked.into() });
        requester.sender = self.sender();
        match &requester.conditions.keyed {
            Some(keyed) if placement.scans_all_shards() => {
                self.node.run_once(request, keyed, &requester, Some(placement.clone())).await
            }
            _ => self.node.send(request, &requester).await,
        }
    }

    fn placed_on(&self, owner: &str) -> Requester {
        let other_shard = (owner != self.node.shard()).then(|| owner.to_owned());
        Requester {
            named_shard: other_shard.clone(),
            other_shard,
            sender: self.sender(),
            ..self.requester.clone()
        }
    }

    /// A request with a key is not forwarded as it was changed here, should this replica lose its role.
    fn sender(&self) -> Sender {
        if self.requester.conditions.keyed.is_some() {
            Sender::Replica
        } else {
            self.requester.sender
        }
    }

    fn check_shards<'a>(&self, shards: impl IntoIterator<Item = &'a str>) -> Result<(), Error> {
        let Some(grant) = &self.requester.conditions.grant else { return Ok(()) };
        shards.into_iter().try_for_each(|shard| grant.check_shard(shard))
    }
}

pub async fn slots(shards: &Shards) -> Result<Slots, Error> {
    let layout = match layouts::read(shards, &shards.own.shard, None).await {
        // A primary of the first release refuses the layout's table by its name.
        Err(error) if error.code == Code::Invalid => Layout::default(),
        read => read?,
    };
    let mut slots = Slots::default();
    slots.shards = shards.names().into_iter().map(|shard| (shard, 0)).collect();
    for (first, last, owner) in layout.runs() {
        *slots.shards.entry(owner.into()).or_default() += usize::from(last - first) + 1;
        slots.ranges.entry(owner.into()).or_default().push([first, last]);
    }
    slots.moving =
        layout.moving.map(|it| Moving::new(it.from, it.to, it.slots.into_iter().collect()));
    slots.tables = layout.tables.into_keys().collect();
    Ok(slots)
}

/// Gives the newest layout to the shards that lack it. It fails if one may still lack it.
pub async fn spread_layout(shards: &Shards) -> Result<(), Error> {
    let names = shards.names();
    if names.len() == 1 || shards.own.handle.routing_state().borrow().level == Level::ONE {
        return Ok(());
    }
    let mut reads = Vec::new();
    for shard in &names {
        reads.push(timeout(SURVEY_LIMIT, layouts::read(shards, shard, None)));
    }
    let (mut found, mut silent) = (BTreeMap::new(), None);
    for (shard, read) in names.iter().zip(join_all(reads).await) {
        match read {
            Ok(Ok(layout)) => drop(found.insert(shard.clone(), layout)),
            // An older release. It asks by itself once it is upgraded.
            Ok(Err(error)) if error.code == Code::Protocol => {}
            _ => silent = Some(Error::unavailable(format!("shard {shard} does not answer"))),
        }
    }
    Survey::of(found)?.catch_up(shards).await?;
    silent.map_or(Ok(()), Err)
}
