//! Putting the service together, and the work that no request sets off.

use std::{
    net::Ipv4Addr,
    process::ExitCode,
    sync::Arc,
    time::{Duration, Instant},
};

use ferrule_api::{
    Home,
    http::{self as transport, Http},
};

use crate::{
    ServeArgs,
    app::{App, Shared},
    approvals, auth,
    bus::Bus,
    error::Result,
    inject, logs,
    rate_limit::RateLimiter,
    retention,
    router::router,
    store::Db,
    tenants, usage,
    vault::Vault,
    vouchers::{Cluster, Provider},
    web, webhooks,
};

const ROUND: Duration = Duration::from_millis(500);
const ROUNDS_BETWEEN_CLEAN_UPS: u64 = 1200;

pub fn run(args: ServeArgs) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()
        .map_err(|error| error.to_string());
    match runtime.and_then(|runtime| runtime.block_on(serve(args))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            logs::error(&message);
            ExitCode::from(2)
        }
    }
}

async fn serve(args: ServeArgs) -> std::result::Result<(), String> {
    let _ =
        rustls::crypto::CryptoProvider::install_default(Arc::unwrap_or_clone(transport::crypto()));
    // Bound first, so that a port in use does not cost the one showing of a new key.
    let server =
        web::Server::bind(args.listen, args.tls_cert.as_deref().zip(args.tls_key.as_deref()))
            .await?;
    let _tracing = ferrule_api::telemetry::Tracing::start("ferrule-control");
    let in_cluster = match args.cluster.cluster_listen {
        Some(address) => Some(
            web::Server::bind(
                address,
                args.cluster.cluster_cert.as_deref().zip(args.cluster.cluster_key.as_deref()),
            )
            .await?,
        ),
        None => None,
    };
    let given = |url: Option<String>| url.filter(|url| !url.is_empty());
    let home = Home::locate().map_err(|error| error.to_string());
    let db = match given(args.database_url) {
        Some(url) => Db::open(&url, args.database_max_connections).await?,
        None => Db::open_embedded(&home.clone()?, args.database_max_connections).await?,
    };
    let admin_key = given(std::env::var("FERRULE_ADMIN_KEY").ok().map(|key| key.trim().to_owned()));
    let (bus, vouchers) = (
        Bus::new(given(args.redis_url).as_deref())?,
        (Provider::new(args.oauth, &db)?, Cluster::new(&args.cluster)?),
    );
    let app =
        assemble(db, bus, vouchers, args.rate_limit_per_minute, home.ok().as_ref(), admin_key)
            .await?;
    let shutdown = ferrule_api::os::shutdown().map_err(|error| error.to_string())?;
    server.warn_if_exposed();
    logs::info(&format!("control listening on {}", server.url()?));
    let second = async {
        let Some(server) = in_cluster else { return };
        logs::info(&format!(
            "the webhook and sidecars are served on {}",
            server.url().unwrap_or_default()
        ));
        server
            .serve(
                app.clone(),
                |app, has_tls| router(app, has_tls).merge(inject::webhook(args.sidecar)),
                app.until_stopping(),
            )
            .await;
    };
    tokio::join!(server.serve(app.clone(), router, shutdown), second);
    app.db.close().await;
    Ok(())
}

async fn assemble(
    db: Db,
    bus: Bus,
    (provider, cluster): (Option<Provider>, Option<Cluster>),
    requests_a_minute: u32,
    home: Option<&Home>,
    admin_key: Option<String>,
) -> std::result::Result<App, String> {
    let app = Arc::new(Shared {
        vault: Vault::unlock(&db, home, admin_key.as_deref())
            .await
            .map_err(|error| error.message)?,
        db,
        bus,
        http: Http::new(true)?,
        provider,
        cluster,
        rate_limiter: RateLimiter::new(requests_a_minute),
        views: Default::default(),
        policies: Default::default(),
        started: Instant::now(),
        stopping: Default::default(),
    });
    tenants::bootstrap(&app, admin_key).await.map_err(|error| error.message)?;
    tokio::spawn(keep_house(app.clone()));
    tokio::spawn(usage::keep_counting(app.clone()));
    Ok(app)
}

/// Control inside another program: on loopback, with SQLite, until this is dropped.
pub struct Embedded {
    pub url: String,
    _runtime: tokio::runtime::Runtime,
}

impl Embedded {
    pub fn start(home: &Home, admin_key: &str) -> std::result::Result<Self, String> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .map_err(|error| error.to_string())?;
        let url = runtime.block_on(async {
            let server = web::Server::bind((Ipv4Addr::LOCALHOST, 0).into(), None).await?;
            let db = Db::open_embedded(home, 4).await?;
            let (app, url) = (
                assemble(
                    db,
                    Bus::new(None)?,
                    (None, None),
                    u32::MAX,
                    Some(home),
                    Some(admin_key.into()),
                )
                .await?,
                server.url(),
            );
            tokio::spawn(server.serve(app, router, std::future::pending()));
            url
        })?;
        Ok(Self { url, _runtime: runtime })
    }
}

/// Every replica does this; each step takes its own lock in the database.
async fn keep_house(app: App) {
    let mut was_failing = false;
    for round in 0_u64.. {
        let done = async {
            approvals::expire(&app).await?;
            crate::actions::expire(&app).await?;
            webhooks::deliver_due(&app).await?;
            if round % ROUNDS_BETWEEN_CLEAN_UPS == 0 {
                app.bus.forget_unwatched();
                web::forget_old_requests(&app).await?;
                auth::sessions::forget_expired(&app).await?;
                usage::forget_old(&app).await?;
                tokio::spawn(retention::apply(app.clone()));
            }
            Result::Ok(())
        };
        let failure = done.await.err();
        if let Some(error) = failure.as_ref().filter(|_| !was_failing && !*app.stopping.borrow()) {
            logs::error(&error.message);
        }
        was_failing = failure.is_some();
        tokio::time::sleep(ROUND).await;
    }
}
