//! `pin`.

use anyhow::ensure;
use slotway_topology::api::{self, Pin, PinRequest, Task};
use slotway_topology::{SlotRange, SlotSet};

use super::Target;
use super::reshard::MoveLaunch;
use crate::output::{self, say, table};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the pinned slots of each group
    List,
    /// Keep slots on their group, whatever a rebalance would do
    Add {
        #[command(flatten)]
        slots: Slots,
        /// Move them to this group first
        #[arg(long, value_name = "GROUP")]
        to: Option<String>,
        #[command(flatten)]
        launch: MoveLaunch,
    },
    /// Let slots be moved again
    Remove {
        #[command(flatten)]
        slots: Slots,
        /// Show what would stay pinned, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
struct Slots {
    /// Such as 0-999,5000; `slotway locate` shows a key's slot
    #[arg(long, required = true, value_name = "A-B", value_delimiter = ',')]
    slots: Vec<SlotRange>,
}

pub async fn run(Arguments { command, target }: Arguments) -> anyhow::Result<()> {
    let change = async |Slots { slots }, pinned, dry_run| {
        let request = PinRequest { slots: SlotSet::of(&slots), pinned, dry_run };
        anyhow::Ok(target.patient()?.put(api::PINS_ROUTE, &request).await?)
    };
    let pins: Vec<Pin> = match command {
        Command::List => target.quick()?.get(api::PINS_ROUTE).await?,
        Command::Remove { slots, dry_run } => change(slots, false, dry_run).await?,
        Command::Add { slots, to, launch } => {
            if let Some(to) = to {
                ensure!(
                    !launch.launch.detach,
                    "slots are pinned once they have moved, so --detach cannot be used"
                );
                launch
                    .carry_out(&target, Task::MoveSlots { slots: SlotSet::of(&slots.slots), to }, None)
                    .await?;
                if launch.launch.consent.dry_run {
                    return Ok(());
                }
            }
            change(slots, true, launch.launch.consent.dry_run).await?
        }
    };
    if pins.is_empty() {
        say("No slot is pinned.");
    } else {
        table(["GROUP", "PINNED SLOTS"], pins.iter().map(|pin| [pin.group.clone(), pin.slots.to_string()]));
    }
    output::answer(&pins)
}
