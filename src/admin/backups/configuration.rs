//! Giving the cluster a backup's rules, settings, users and scripts, by the routes that set them at any other time.

use anyhow::Context;
use slotway_topology::api::{
    self, Changed, JobRequest, JobStart, Moment, Script, ScriptsRequest, SetUserRequest, SettingsRequest,
    Task,
};
use slotway_topology::users::User;
use slotway_topology::{Blob, Rule, Topology};

use crate::admin::{Target, progress};
use crate::output::{count, list, say};

/// It is for each server, so it need not suit other servers or another number of groups. It could also start evictions.
const MEMORY_LIMIT: &str = "maxmemory";
/// Keeps a request well within the dashboard's limit.
const SCRIPT_BYTES_PER_REQUEST: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Configuration<'a> {
    rules: Vec<&'a Rule>,
    settings: Vec<(String, String)>,
    users: Vec<&'a User>,
    scripts: &'a [Script],
    script_generation: u64,
    /// What the backup has and the cluster does not get.
    passed_over: Vec<String>,
}

impl<'a> Configuration<'a> {
    /// What the cluster lacks of `moment`. It `replaces` users and settings that it has, and never a rule.
    pub(super) async fn missing(
        target: &Target,
        moment: Option<&'a Moment>,
        replaces: bool,
    ) -> anyhow::Result<Self> {
        let Some(moment) = moment else { return Ok(Self::default()) };
        let topology: Topology = target.quick()?.get(api::TOPOLOGY_ROUTE).await?;
        let present = topology.colocation.rules();
        let rules =
            moment.rules.iter().filter(|rule| present.iter().all(|it| it.scope != rule.scope)).collect();
        let differing =
            moment.settings.iter().filter(|(name, value)| topology.settings.get(*name) != Some(value));
        let (settings, kept_settings): (Vec<_>, Vec<_>) =
            differing.map(|(name, value)| (name.clone(), value.clone())).partition(|(name, _)| {
                name != MEMORY_LIMIT && (replaces || !topology.settings.contains_key(name))
            });
        let (users, kept_users): (Vec<_>, Vec<_>) =
            moment.users.iter().partition(|user| replaces || topology.user(&user.name.0).is_none());
        let passed_over = kept_settings.iter().map(|(name, _)| format!("the setting {name}"));
        let passed_over =
            passed_over.chain(kept_users.iter().map(|it| format!("the user {}", it.name))).collect();
        let (scripts, script_generation) = (&moment.scripts, topology.script_generation);
        Ok(Self { rules, settings, users, scripts, script_generation, passed_over })
    }

    pub(super) fn show(&self) {
        let settings = self.settings.iter().map(|(name, value)| format!("{name} {value}"));
        let notes = [
            (self.rules.len(), format!("Adds rules for {}.", list(self.rules.iter().map(|it| &it.scope)))),
            (self.settings.len(), format!("Sets {}.", list(settings))),
            (
                self.users.len(),
                format!(
                    "Sets the users {}, with their passwords.",
                    list(self.users.iter().map(|it| &it.name))
                ),
            ),
            (self.scripts.len(), format!("Loads {}.", count(self.scripts.len(), "script", "scripts"))),
            (self.passed_over.len(), format!("Leaves as it is: {}.", list(&self.passed_over))),
        ];
        notes.iter().filter(|(number, _)| *number > 0).for_each(|(_, note)| say(note));
    }

    pub(super) async fn apply(self, target: &Target) -> anyhow::Result<()> {
        let client = target.patient()?;
        for Rule { scope, slot } in self.rules {
            let task = Task::AddRule { scope: scope.clone() };
            let request =
                JobRequest { task, dry_run: false, agreed_moves: None, rate_limit: Default::default() };
            // It agrees to no loss.
            let body = api::Agreed { request, agreed_losses: Some(Vec::new()) };
            let start: JobStart = client.post(&format!("{}?slot={slot}", api::JOBS_ROUTE), &body).await?;
            if let Some(job) = start.job {
                progress::see_through(target, job).await?;
            }
        }
        for setting in self.settings {
            let failure = format!("cannot set {}; --match '*' restores only the keys", setting.0);
            let request = SettingsRequest { values: vec![setting] };
            client.put::<Changed>(api::SETTINGS_ROUTE, &request).await.context(failure)?;
        }
        for user in self.users {
            let failure = || format!("cannot set the user {}; --match '*' restores only the keys", user.name);
            client.put::<Changed>(api::USERS_ROUTE, &set_user(user)).await.with_context(failure)?;
        }
        let (generation, mut scripts, mut bytes) = (self.script_generation, Vec::new(), 0);
        for (position, script) in self.scripts.iter().enumerate() {
            scripts.push(script.clone());
            bytes += script.body.0.len();
            if bytes >= SCRIPT_BYTES_PER_REQUEST || position + 1 == self.scripts.len() {
                let request = ScriptsRequest { generation, scripts: std::mem::take(&mut scripts) };
                client.post::<Changed>(api::SCRIPTS_ROUTE, &request).await?;
                bytes = 0;
            }
        }
        Ok(())
    }
}

fn set_user(user: &User) -> SetUserRequest {
    let hashes = user.password_hashes.iter().map(|hash| Blob(format!("#{hash}").into_bytes()));
    let rules = [Blob::from("reset")].into_iter().chain(user.rules.iter().cloned()).chain(hashes).collect();
    // The rules were accepted once, so every command that they name exists, if only in a module.
    let words = user.rules.iter().flat_map(|rule| rule.0.split(|byte| b" ()|".contains(byte)));
    let commands = words.filter_map(|word| word.strip_prefix(b"+").or(word.strip_prefix(b"-")));
    SetUserRequest { name: user.name.clone(), rules, foreign_commands: commands.map(Blob::from).collect() }
}
