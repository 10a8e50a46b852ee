//! What goes wrong around the service. Broken upstreams and vanishing clients are in every part of the load.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use testkit::{Fault, RetryAfter, wait_until};

use super::{Load, World};

/// A long run spends most of its exchanges between faults, each of which lasts for at most this many.
const LONGEST: u64 = 600;

#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    None,
    ScannerSlow,
    ScannerHangs,
    ScannerFlaps,
    ScannerResets,
    ScannerTalksNonsense,
    ServiceKilled,
    ServiceStopped,
    RedisGone,
    RedisFrozen,
    PostgresGone,
}

use Trouble::*;

impl Trouble {
    pub const ALL: [Self; 11] = [
        None,
        ScannerSlow,
        ScannerHangs,
        ScannerFlaps,
        ScannerResets,
        ScannerTalksNonsense,
        ServiceKilled,
        ServiceStopped,
        RedisGone,
        RedisFrozen,
        PostgresGone,
    ];

    pub fn ends_service(self) -> bool {
        matches!(self, ServiceKilled | ServiceStopped)
    }

    /// Runs so many exchanges. The trouble begins and ends while they are under way.
    pub async fn strike(self, world: &mut World, load: &Arc<Load>, exchanges: u64, rng: &mut Rng) {
        let (start, clients) = (load.count(), load.run(exchanges));
        wait_until("the load to be under way", || load.count() > start + super::CLIENTS as u64).await;
        self.begin(world, rng).await;
        let end = start + (exchanges * 3 / 4).min(LONGEST);
        wait_until("the load to go on", || load.count() >= end).await;
        self.end(world).await;
        clients.join_all().await;
    }

    async fn begin(self, world: &mut World, rng: &mut Rng) {
        let World { stack, redis, postgres } = world;
        let mut sometimes = |faults: &[Fault]| {
            for _ in 0..LONGEST {
                // A few calls work, then a few fail.
                stack.airs.fail_after(rng.usize(..6), Fault::Reset);
                stack.airs.fail_next(rng.usize(1..4), faults[rng.usize(..faults.len())].clone());
            }
        };
        match self {
            None => {}
            ScannerSlow => stack.airs.set_latency(Duration::from_millis(200)),
            ScannerHangs => sometimes(&[Fault::Hang, Fault::Status(504)]),
            ScannerFlaps => sometimes(&[
                Fault::Status(500),
                Fault::Status(503),
                Fault::Status(401),
                Fault::RateLimited(RetryAfter::Absent),
            ]),
            ScannerResets => stack.airs.fail(Fault::Reset),
            ScannerTalksNonsense => sometimes(&[
                Fault::NotJson,
                Fault::UnknownAction,
                Fault::DegradedAllow,
                Fault::MaskWithoutData,
                Fault::MaskWrongLength,
                Fault::Body(json!({})),
                Fault::Body(json!(["allow"])),
                Fault::Body(json!({"action": null})),
            ]),
            ServiceKilled => stack.service.process.kill(),
            ServiceStopped => {
                stack.service.process.signal("TERM");
                assert!(stack.service.process.exited().await.success());
            }
            RedisGone => redis.stop(),
            RedisFrozen => redis.signal("STOP"),
            PostgresGone => postgres.stop(),
        }
    }

    async fn end(self, world: &mut World) {
        world.stack.airs.heal();
        world.stack.airs.set_latency(Duration::ZERO);
        match self {
            ServiceKilled | ServiceStopped => {
                world.assert_no_panic();
                world.stack.service.restart().await;
            }
            RedisGone => world.redis.restart().await,
            RedisFrozen => world.redis.signal("CONT"),
            PostgresGone => world.postgres.restart().await,
            _ => {}
        }
    }
}
