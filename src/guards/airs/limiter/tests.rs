use futures_util::future::join_all;
use tokio::join;
use tokio::time::sleep;

use super::*;

const PATIENCE: Duration = Duration::from_millis(3750);

fn ticket(client: &str) -> Ticket {
    Ticket::new(crate::guards::Caller { user: Some(client.into()), ..Default::default() }.client())
}

/// After how many milliseconds each of an input's scans began.
async fn input(limiter: &Limiter, client: &str, scans: usize) -> Vec<Result<u128, Cause>> {
    let (began, ticket) = (Instant::now(), ticket(client));
    let scan =
        async || limiter.turn(&ticket, None, began + PATIENCE).await.map(|_| began.elapsed().as_millis());
    join_all((0..scans).map(|_| scan())).await
}

#[tokio::test(start_paused = true)]
async fn scans_are_spread_evenly_after_a_small_burst() {
    let began: Vec<_> = input(&Limiter::new(150), "ana", 300).await.into_iter().flatten().collect();
    assert_eq!((began[14], began[15], began[299]), (0, 100, 1900));
    assert!(began.windows(16).all(|scans| scans[15] - scans[0] >= 100));

    let began: Vec<_> = input(&Limiter::new(11), "ana", 40).await.into_iter().flatten().collect();
    assert_eq!(began.len(), 40);
    assert!(began.windows(12).all(|scans| scans[11] - scans[0] >= 1000), "{began:?}");
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_bounded() {
    let limiter = Limiter::new(2);
    let turns = join_all((0..12).map(|_| input(&limiter, "ana", 1))).await.concat();
    assert_eq!(turns[..8], [0, 500, 1000, 1500, 2000, 2500, 3000, 3500].map(Ok));
    assert_eq!(turns[8..], [Err(Cause::QueueFull); 4]);
    assert!(limiter.client_lines.lock().is_empty());
    assert!(limiter.has_room_for(8, PATIENCE) && !limiter.has_room_for(9, PATIENCE));
}

#[tokio::test(start_paused = true)]
async fn the_inputs_of_one_client_take_turns() {
    let limiter = Limiter::new(10);
    let (huge, small) = join!(input(&limiter, "ana", 32), input(&limiter, "ana", 2));
    assert_eq!(small, [Ok(200), Ok(400)]);
    assert!(huge.iter().all(Result::is_ok), "{huge:?}");
}

#[tokio::test(start_paused = true)]
async fn a_flood_makes_only_its_own_client_wait() {
    let limiter = Limiter::new(10);
    let flood = join_all((0..500).map(|_| input(&limiter, "ana", 1)));
    assert_eq!(join!(flood, input(&limiter, "bo", 2)).1, [Ok(200), Ok(400)]);
}

#[tokio::test(start_paused = true)]
async fn a_small_burst_is_no_pressure_and_a_used_quota_is() {
    let limiter = Limiter::new(20);
    input(&limiter, "ana", 5).await;
    assert!(!limiter.under_pressure());
    input(&limiter, "ana", 11).await;
    assert!(limiter.under_pressure());
}

#[tokio::test(start_paused = true)]
async fn after_a_429_only_probes_go_until_one_gets_through() {
    for rate in [0, 100] {
        let (limiter, ticket, began) = (Limiter::new(rate), ticket("ana"), Instant::now());
        let turn = async || limiter.turn(&ticket, None, began + PATIENCE * 2).await.unwrap();
        limiter.pause(Turn::Soon, Some(Duration::from_secs(300)));
        assert_eq!((turn().await, began.elapsed().as_millis()), (Turn::Probe, 1000));
        limiter.pause(Turn::Probe, None);
        assert_eq!((turn().await, began.elapsed().as_millis()), (Turn::Probe, 1200));

        let answer = async {
            sleep(Duration::from_millis(600)).await;
            limiter.resume();
        };
        assert_eq!((join!(turn(), answer).0, began.elapsed().as_millis()), (Turn::AfterLongWait, 1800));
        assert!(limiter.under_pressure());
        sleep(RECOVERY).await;
        assert!(!limiter.under_pressure());
    }
}

#[tokio::test(start_paused = true)]
async fn the_rate_is_halved_after_a_pause() {
    let limiter = Limiter::new(10);
    limiter.resume();
    assert_eq!(input(&limiter, "ana", 3).await, [0, 200, 400].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn a_lost_probe_is_replaced_and_waiting_in_vain_counts_as_a_429() {
    let limiter = Limiter::new(0);
    limiter.pause(Turn::Soon, None);
    assert_eq!(
        input(&limiter, "ana", 5).await,
        [Ok(100), Ok(1100), Ok(2100), Ok(3100), Err(Cause::RateLimited)]
    );
}
