//! A developer's login at the OpenID provider that a gate names. Each gate has its own stored
//! login.

mod logout;
mod pending;
mod provider;
mod record;
mod stored;

use std::time::Duration;

pub use logout::{Ended, log_out};
use pending::PendingLogin;
use provider::{Provider, id_claims};
use record::{LoginFile, Record};
pub(super) use stored::StoredLogin;
use url::Url;

use super::exchange::Subject;
use super::gate::LoginOffer;
use super::{Cell, CellSource, Gate, Kind};
use crate::internal::random;
use crate::login::{
    Authorization, Client, DeviceCode, Entry, ExpectedIssuer, Issued, RefreshToken, Storage,
    Wording,
};
use crate::{Context, Error, ErrorKind, Result};

/// A login whose provider has been discovered, and that is ready to ask the person to sign in.
pub struct Login {
    cx: Context,
    gate: Gate,
    file: LoginFile,
    offer: LoginOffer,
    provider: Provider,
    command: String,
}

/// A login that has been stored.
#[derive(Debug)]
pub struct LoggedIn {
    /// The person, as the provider names them.
    pub name: String,
    /// Where the refresh token is.
    pub storage: Storage,
}

impl Login {
    /// Asks `gate` which provider to use. `issuer` chooses among several.
    pub fn prepare(cx: &Context, gate: &Gate, issuer: Option<&str>) -> Result<Self> {
        let file = LoginFile::of(cx, gate)?;
        // Check that the login can be stored before the person spends time on signing in.
        drop(file.lock(cx)?);
        let offer = choose(gate, gate.offers(cx)?, issuer)?;
        Ok(Self {
            cx: cx.clone(),
            gate: gate.clone(),
            file,
            provider: Provider::discover(cx, &offer.issuer)?,
            offer,
            command: gate.login_command(),
        })
    }

    /// The provider.
    pub fn issuer(&self) -> &str {
        &self.offer.issuer
    }

    /// The OAuth client at that provider.
    pub fn client_id(&self) -> &str {
        &self.offer.client_id
    }

    /// Logs in with a browser on this machine. `show` must open or print the provider's page.
    pub fn by_browser(
        &self,
        limit: Duration,
        show: impl FnOnce(&Authorization),
    ) -> Result<LoggedIn> {
        let page = self.endpoint(&self.provider.authorization_endpoint, "a browser", "with")?;
        // OpenID Connect has providers ignore `offline_access` unless the prompt is `consent`.
        let prompt = self.offer.prompt.as_deref().unwrap_or("consent");
        let prompt = (!prompt.is_empty()).then_some(("prompt", prompt));
        let authorization = Authorization::start(
            &self.cx,
            page,
            self.client(),
            self.offer.redirect_uri.as_deref(),
            &self.scope(),
            prompt.as_slice(),
        )?
        .expecting(ExpectedIssuer {
            issuer: self.issuer().to_owned(),
            is_always_named: self.provider.sends_iss,
        });
        show(&authorization);
        let wording = self.wording();
        let store = |code: &_| {
            let request = authorization
                .redemption(self.provider.token_endpoint.clone(), code)
                .full_timeout_per_attempt();
            let explain = |refusal| wording.refused(refusal);
            self.store(&Issued::request(&self.cx, || Ok(request.clone()), explain)?)
        };
        authorization.finish(limit, &wording, store, |done| Some(done.name.as_str()))
    }

    /// Logs in with a device code. `show` must print the code and its link.
    pub fn by_code(&self, limit: Duration, show: impl FnOnce(&DeviceCode)) -> Result<LoggedIn> {
        let url = self.endpoint(
            &self.provider.device_authorization_endpoint,
            "a code",
            "without",
        )?;
        let wording = self.wording();
        let code = DeviceCode::request(&self.cx, url, self.client(), &self.scope(), &wording)?;
        show(&code);
        let token_url = self.provider.token_endpoint.clone();
        self.store(&code.wait(&self.cx, token_url, limit, &wording)?)
    }

    /// Renews the stored login and exchanges it, as every build will.
    pub fn try_out(&self, cell: &Cell) -> Result<()> {
        let Some(stored) = StoredLogin::find(&self.cx, &self.gate)? else {
            let next_step = format!("run `{}` again", self.command);
            return Err(Error::new(
                ErrorKind::NotAuthenticated,
                "the login has ended",
                next_step,
            ));
        };
        let exchange = cell.exchange(&self.cx, self.gate.clone(), Box::new(stored));
        exchange.check_admitted(&self.cx)?;
        let renewed = StoredLogin::find(&self.cx, &self.gate)?;
        if let Some(end) = renewed.and_then(|login| login.lasts_until()) {
            self.cx.warn(format_args!(
                "{} gives no new ID token when a login is renewed, so this login ends at {end:.0}",
                self.issuer()
            ));
        }
        Ok(())
    }

    /// The source of tokens that takes precedence over this login for `cell`, if there is one.
    pub fn outranked_by(&self, cell: &Cell) -> Option<CellSource> {
        let ours = StoredLogin::find(&self.cx, &self.gate)
            .ok()??
            .key()
            .to_hex();
        CellSource::resolve(&self.cx, cell).ok().filter(|source| {
            !matches!(&source.0, Kind::Exchange(exchange) if exchange.subject.key().to_hex() == ours)
        })
    }

    fn endpoint(&self, url: &Option<Url>, means: &str, with: &str) -> Result<Url> {
        url.clone().ok_or_else(|| {
            Error::invalid(
                format!("{} has no login by {means}", self.issuer()),
                format!("run `{}` {with} --device", self.command),
            )
        })
    }

    fn client(&self) -> Client {
        Client {
            id: self.offer.client_id.clone(),
            secret: self.offer.client_secret.clone(),
            uses_basic_auth: self.provider.uses_basic_auth(),
        }
    }

    /// The scope that was asked for, and then the one that was granted if it differs.
    fn renewal_scopes(&self, issued: &Issued) -> Vec<String> {
        let with_openid = |granted: &str| match granted.split(' ').any(|one| one == "openid") {
            true => granted.to_owned(),
            false => format!("openid {granted}"),
        };
        let mut scopes = vec![self.scope()];
        scopes.extend(issued.scope().map(with_openid));
        scopes.dedup();
        scopes
    }

    fn scope(&self) -> String {
        let listed = self.offer.scopes.as_ref().map(|scopes| scopes.join(" "));
        listed.unwrap_or_else(|| self.provider.usual_scopes())
    }

    fn wording(&self) -> Wording<'_> {
        Wording {
            provider: self.issuer(),
            login: &self.command,
            advice,
        }
    }

    /// Saves the login in place of any earlier one, unless the gate doesn't admit that person.
    fn store(&self, issued: &Issued) -> Result<LoggedIn> {
        let cx = &self.cx;
        let lacks = |what: &str, next_step: &str| {
            let cause = format!("{} gave no {what}", self.issuer());
            Error::new(ErrorKind::Refused, cause, next_step)
        };
        let refresh_token = issued.refresh_token().ok_or_else(|| {
            lacks(
                "refresh token",
                "allow this client the refresh grant and the scope `offline_access`",
            )
        })?;
        let id_token = issued.id_token()?;
        let claims = id_claims(&id_token, self.issuer(), self.client_id())?;
        let subject = claims
            .text("sub")
            .ok_or_else(|| lacks("`sub` claim", "check that it is an OpenID provider"))?;
        let name = claims
            .text("email")
            .or_else(|| claims.text("preferred_username"));

        let first_id_token = Some(id_token.secret().clone());
        let pending = PendingLogin {
            id_token,
            issuer: self.issuer().to_owned(),
        };
        let exchange = Cell::default().exchange(cx, self.gate.clone(), Box::new(pending));
        exchange.check_not_denied(cx)?;

        let id = random::secret()?.expose().to_owned();
        let login = self.command.as_str();
        let lock = self.file.lock(cx)?;
        let earlier = self.file.load().ok().flatten();
        let record = Record {
            refresh_token: RefreshToken::keep(cx, &Entry { id: &id, login }, refresh_token),
            id,
            exchange_url: self.gate.exchange_url().clone(),
            issuer: self.offer.issuer.clone(),
            client_id: self.offer.client_id.clone(),
            client_secret: self.offer.client_secret.clone(),
            uses_basic_auth: self.provider.uses_basic_auth(),
            renewal_scopes: self.renewal_scopes(issued),
            first_id_token,
            token_url: self.provider.token_endpoint.clone(),
            revocation_url: self.provider.revocation_endpoint.clone(),
            subject,
        };
        self.file.save(&lock, &record)?;
        // The earlier refresh token isn't revoked. If the provider made both under one grant, that
        // would end the new login too.
        let _ = earlier.map(|old| old.refresh_token.forget(cx, &Entry { id: &old.id, login }));
        Ok(LoggedIn {
            storage: record.refresh_token.storage(),
            name: name.unwrap_or(record.subject),
        })
    }
}

/// The advice for a provider's refusal. It names the key of the gate's config that is the likely
/// cause.
fn advice(refusal: &str) -> &'static str {
    let refusal = refusal.to_ascii_lowercase();
    let mentions = |words: &[&str]| words.iter().any(|word| refusal.contains(word));
    if mentions(&["scope"]) {
        "ask the cell's owners to list only scopes that the provider allows in `login_scopes`"
    } else if mentions(&["prompt", "consent_required"]) {
        "ask the cell's owners to set `login_prompt`, to \"\" if the provider takes none"
    } else if mentions(&["invalid_client", "secret"]) {
        "ask the cell's owners to check `login_client_id` and `login_client_secret`"
    } else {
        "ask the cell's owners to check `login_client_id`, `login_scopes` and `login_prompt`"
    }
}

/// The offer of `issuer`, or the gate's only offer.
fn choose(gate: &Gate, offers: Vec<LoginOffer>, issuer: Option<&str>) -> Result<LoginOffer> {
    let issuers: Vec<_> = offers.iter().map(|offer| offer.issuer.as_str()).collect();
    let same = |offer: &&LoginOffer, wanted: &str| {
        offer.issuer.trim_end_matches('/') == wanted.trim_end_matches('/')
    };
    let chosen = match (issuer, offers.as_slice()) {
        (_, []) => {
            return Err(Error::invalid(
                format!("the gate at {gate} offers no login"),
                "run `gcp-auth login` if it takes Google's accounts, or ask its owners to set `login_client_id`",
            ));
        }
        (Some(wanted), _) => offers.iter().find(|offer| same(offer, wanted)),
        (None, [only]) => Some(only),
        (None, _) => None,
    };
    chosen.cloned().ok_or_else(|| {
        Error::invalid(
            format!(
                "the gate at {gate} takes logins from {}",
                issuers.join(" and ")
            ),
            "name yours with --issuer",
        )
    })
}
