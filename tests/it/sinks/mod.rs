//! What each type of sink sends, and how it takes the answers.

mod compliance;
mod context;
mod counterparts;
mod links;
mod logs;
mod messages;
mod oauth2;
mod original;
mod otlp;
mod outbound;
mod paging;
mod proxies;
mod recipes;
mod refusals;
mod rules;
mod set_up;
mod threads;
