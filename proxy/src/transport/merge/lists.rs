//! What the members offer, as one list each, and whose each item is.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use ferrule_engine::json::{self, Json, Strictness};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Member, Merge};
use crate::mcp::{Fault, method, public_names};

/// A member that takes longer is left out, and the client is told when it has answered.
const LIST_WAIT: Duration = Duration::from_secs(10);
const MAX_LINKS: usize = 4096;
const MAX_URI_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Tools,
    Prompts,
    Resources,
    Templates,
}

/// A member's list.
#[derive(Default)]
pub(super) struct Known {
    /// The last that it gave. While it is down, its names are still its own.
    items: Option<Bytes>,
    is_current: bool,
    is_late: bool,
}

/// By public name or URI: the member's place, and its own name for the item.
pub(super) type Routes = HashMap<Subject, HashMap<String, (usize, String)>>;

impl Subject {
    pub(super) const ALL: [Self; 4] =
        [Self::Tools, Self::Prompts, Self::Resources, Self::Templates];

    pub(super) fn method(self) -> &'static str {
        match self {
            Self::Tools => method::LIST_TOOLS,
            Self::Prompts => "prompts/list",
            Self::Resources => "resources/list",
            Self::Templates => "resources/templates/list",
        }
    }

    pub(super) fn capability(self) -> &'static str {
        self.method().split('/').next().unwrap_or_default()
    }

    pub(super) fn key(self) -> &'static str {
        if self == Self::Templates { "resourceTemplates" } else { self.capability() }
    }

    fn named_by(self) -> &'static str {
        match self {
            Self::Tools | Self::Prompts => "name",
            Self::Resources => "uri",
            Self::Templates => "uriTemplate",
        }
    }
}

impl Merge {
    /// Asks every member afresh. Returns the items that the client may see.
    pub(super) async fn list(self: &Arc<Self>, subject: Subject) -> Vec<Vec<u8>> {
        join_all(
            self.members.iter().map(|member| self.refresh(member, subject)).collect::<Vec<_>>(),
        )
        .await;
        let last_list = |member: &Arc<Member>| {
            member
                .known
                .lock()
                .get(&subject)
                .and_then(|known| Some((known.items.clone()?, known.is_current)))
        };
        let lists: Vec<Option<(Bytes, bool)>> = self.members.iter().map(last_list).collect();
        // Each member's place, its own name for an item, and the item if it is shown.
        let mut all: Vec<(usize, String, Option<Json<'_>>)> = Vec::new();
        for (place, (member, list)) in self.members.iter().zip(&lists).enumerate() {
            let Some((items, is_current)) = list.as_ref().and_then(|(items, is_current)| {
                Some((Json::parse(items, Strictness::LENIENT).ok()?, *is_current))
            }) else {
                // Or a name would lead to another server whenever this one is down at the start.
                let pinned = (subject == Subject::Tools)
                    .then(|| member.gate.authority.pins.read(member.gate.server()).ok())
                    .flatten();
                all.extend(
                    pinned
                        .into_iter()
                        .flat_map(|pins| pins.tools.into_keys())
                        .map(|name| (place, name, None)),
                );
                continue;
            };
            let offered = (subject == Subject::Tools)
                .then(|| member.gate.learn(items).into_iter().collect::<HashSet<_>>());
            let mut seen = HashSet::new();
            for item in items.items() {
                let name = item
                    .get(subject.named_by())
                    .and_then(Json::as_str)
                    .filter(|name| seen.insert(name.clone()));
                let is_shown = is_current
                    && offered.as_ref().is_none_or(|offered| offered.contains(item.text()));
                all.extend(name.map(|name| (place, name.into(), is_shown.then_some(item))));
            }
        }
        let server =
            |place: usize| self.members.get(place).map_or("", |member| member.gate.server());
        let names = match subject {
            Subject::Tools | Subject::Prompts => public_names(
                &all.iter()
                    .map(|(place, name, _)| (server(*place), name.as_str()))
                    .collect::<Vec<_>>(),
                false,
            ),
            Subject::Resources | Subject::Templates => {
                all.iter().map(|(_, uri, _)| uri.clone()).collect()
            }
        };
        let (mut routes, mut shown) = (HashMap::new(), Vec::new());
        for ((place, own, item), public) in all.into_iter().zip(names) {
            if let Entry::Vacant(free) = routes.entry(public.clone()) {
                let renamed = |item: Json<'_>| {
                    json::splice(
                        item.text().as_bytes(),
                        item.get("name")
                            .filter(|_| own != public)
                            .map(|name| (name, json::quote(&public)))
                            .as_slice(),
                    )
                };
                shown.extend(item.map(renamed));
                free.insert((place, own));
            }
        }
        self.routes.lock().insert(subject, routes);
        shown
    }

    async fn refresh(self: &Arc<Self>, member: &Arc<Member>, subject: Subject) {
        if member.known.lock().entry(subject).or_default().is_late {
            return;
        }
        let (merge, asked) = (Arc::downgrade(self), member.clone());
        let fetch = tokio::spawn(async move {
            let items = fetch(&asked, subject).await;
            asked.note_health(items.as_ref().err());
            let was_late = {
                let mut all = asked.known.lock();
                let known = all.entry(subject).or_default();
                (known.is_current, known.items) =
                    (items.is_ok(), items.clone().ok().or(known.items.take()));
                std::mem::take(&mut known.is_late)
            };
            if let Some(merge) = merge.upgrade().filter(|_| was_late && items.is_ok()) {
                merge.announce(subject).await;
            }
        });
        if timeout(LIST_WAIT, fetch).await.is_err() {
            member.known.lock().entry(subject).or_default().is_late = true;
            member.note_health(Some(&Fault::unreachable(format!(
                "it has not answered within {LIST_WAIT:?}"
            ))));
        }
    }

    /// A result may link to a resource that no list has.
    pub(super) fn note_links(&self, member: &Member, result: Json<'_>) {
        let place = self.members.iter().position(|other| std::ptr::eq(&**other, member));
        let blocks = result
            .text()
            .contains("resource_link")
            .then(|| result.get("content"))
            .flatten()
            .into_iter()
            .flat_map(Json::items);
        let (mut links, routes) = (self.links.lock(), self.routes.lock());
        if links.len() >= MAX_LINKS {
            links.clear();
        }
        // A server cannot take over what another lists by linking to it.
        let is_free = |uri: &str| {
            uri.len() <= MAX_URI_BYTES
                && !routes.get(&Subject::Resources).is_some_and(|listed| listed.contains_key(uri))
        };
        links.extend(
            blocks
                .filter_map(|block| block.get("uri")?.as_str())
                .filter(|uri| is_free(uri))
                .take(MAX_LINKS)
                .filter_map(|uri| Some((uri.into(), place?))),
        );
    }

    /// The member that has this tool or prompt, and its own name for it.
    pub(super) async fn owner(
        self: &Arc<Self>,
        subject: Subject,
        name: &str,
    ) -> Option<(&Arc<Member>, String)> {
        let find = || {
            let routes = self.routes.lock();
            let (place, own) = routes.get(&subject)?.get(name)?;
            Some((self.members.get(*place)?, own.clone()))
        };
        if find().is_none() {
            self.list(subject).await;
        }
        find()
    }

    /// The member that lists this URI, or a template for it, or else the only one with its scheme.
    pub(super) async fn owner_of_resource(self: &Arc<Self>, uri: &str) -> Option<&Arc<Member>> {
        let by_template = || {
            let routes = self.routes.lock();
            let templates = routes.get(&Subject::Templates)?;
            let fitting = templates.iter().filter_map(|(template, (place, _))| {
                Some((fit(template, uri)?, std::cmp::Reverse(*place)))
            });
            templates.get(uri).map(|(place, _)| *place).or(fitting.max().map(|(_, place)| place.0))
        };
        if let Some(place) = self.links.lock().get(uri) {
            return self.members.get(*place);
        }
        if let Some((member, _)) = self.owner(Subject::Resources, uri).await {
            return Some(member);
        }
        if by_template().is_none() {
            self.list(Subject::Templates).await;
        }
        let by_scheme = || {
            let routes = self.routes.lock();
            let alike = routes
                .get(&Subject::Resources)?
                .iter()
                .filter(|(listed, _)| listed.split(':').next() == uri.split(':').next());
            let mut places = alike.map(|(_, (place, _))| *place);
            places.next().filter(|first| places.all(|place| place == *first))
        };
        self.members.get(by_template().or_else(by_scheme)?)
    }
}

/// How many of the URI's bytes the template's own text accounts for, if it fits.
fn fit(template: &str, uri: &str) -> Option<usize> {
    let mut texts = template.split(['{', '}']).step_by(2);
    let (first, last) = (texts.next()?, texts.clone().last().unwrap_or_default());
    let rest = uri.strip_prefix(first).filter(|rest| rest.ends_with(last))?;
    texts
        .try_fold((rest, first.len()), |(rest, bytes), text| {
            Some((rest.split_once(text)?.1, bytes + text.len()))
        })
        .map(|(_, bytes)| bytes)
}

async fn fetch(member: &Arc<Member>, subject: Subject) -> Result<Bytes, Fault> {
    let line = member.line()?;
    // Some servers with tools do not say so.
    if !line.greeted().await?.offers(subject.capability()) && subject != Subject::Tools {
        return Ok("[]".into());
    }
    member.listen();
    line.list(subject.method(), subject.key()).await
}
