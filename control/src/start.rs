//! Putting the service together, and the work that no request sets off.

use std::{process::ExitCode, sync::Arc, time::Duration};

use ferrule_api::{
    Home,
    http::{self as transport, Http},
};

use crate::{
    ServeArgs,
    app::{App, Shared, log},
    approvals, audit,
    auth::Jwks,
    bus::Bus,
    error::Result,
    store::Db,
    tenants, web, webhooks,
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
            log(&message);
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
    let given = |url: Option<String>| url.filter(|url| !url.is_empty());
    let db = match given(args.database_url) {
        Some(url) => Db::open(&url, args.database_max_connections).await?,
        None => {
            Db::open_embedded(
                &Home::locate().map_err(|error| error.to_string())?,
                args.database_max_connections,
            )
            .await?
        }
    };

    let app = Arc::new(Shared {
        db,
        bus: Bus::new(given(args.redis_url).as_deref())?,
        http: Http::new(true)?,
        jwks: Jwks::new(args.oauth)?,
        rate_limiter: web::RateLimiter::new(args.rate_limit_per_minute),
        views: Default::default(),
        stopping: Default::default(),
    });
    tenants::bootstrap(&app).await.map_err(|error| error.message)?;
    tokio::spawn(keep_house(app.clone()));
    server.serve(app.clone()).await?;
    app.db.close().await;
    Ok(())
}

/// Every replica does this; each step takes its own lock in the database.
async fn keep_house(app: App) {
    let mut was_failing = false;
    for round in 0_u64.. {
        let done = async {
            approvals::expire(&app).await?;
            webhooks::deliver_due(&app).await?;
            if round % ROUNDS_BETWEEN_CLEAN_UPS == 0 {
                app.bus.forget_unwatched();
                web::forget_old_requests(&app).await?;
                tokio::spawn(audit::apply_retention(app.clone()));
            }
            Result::Ok(())
        };
        let failure = done.await.err();
        if let Some(error) = failure.as_ref().filter(|_| !was_failing && !*app.stopping.borrow()) {
            log(&error.message);
        }
        was_failing = failure.is_some();
        tokio::time::sleep(ROUND).await;
    }
}
