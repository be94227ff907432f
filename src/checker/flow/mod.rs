//! The general path: how the shadow moves through an instruction, before it runs.
//!
//! Moving is not reading. What the rules find wrong with a load travels in its lanes, and is raised where it is used.

mod arithmetic;
mod bits;
mod coprocessor;
mod read;
mod repeat;
mod stack;
mod step;
mod write;

pub use read::Fetched;
pub use stack::{Switch, follow_transfer};
pub use step::Step;

use super::finding::Use;
use super::scene::Scene;
use super::settings::Settings;
use super::sites::Site;
use crate::address::{Phys, Virt};
use crate::machine::observer::Access;
use crate::semantics::Variant;
use crate::shadow::SiteId;
use crate::shadow::registers::{Lane, Registers};
use crate::typing::instruction::EspChange;

/// What the flow tells of. It knows no rule and no finding.
pub trait Hooks {
    /// A load's cells have been fetched, and its lanes are still plain.
    fn read(&mut self, load: &mut Fetched, scene: &mut Scene);

    /// Its bytes have gone into the lanes.
    fn loaded(&mut self, load: &mut Fetched, scene: &mut Scene);

    /// The shadow has been given a store of these lanes.
    fn written(&mut self, site: &Site, access: &Access, lanes: &[Lane], scene: &mut Scene);

    /// The instruction of `site` uses a lane that carries a fault.
    fn used(&mut self, site: &Site, lane: Lane, used: Use, scene: &mut Scene);

    /// A `ret` is about to take the address in `slot`.
    fn returning(&mut self, site: &Site, slot: Phys, scene: &mut Scene);

    /// A return has gone through a word that no call pushed, so the context is a reconstruction.
    fn resumed(&mut self, scene: &mut Scene);

    /// The current stack has been looked up, be it the same as before or not.
    fn entered_stack(&mut self, scene: &mut Scene);

    /// `esp` has been loaded, and the old stack is still the current one.
    fn switching(&mut self, switch: &Switch, scene: &mut Scene);

    /// Another stack has become the current one.
    fn switched(&mut self, scene: &Scene);

    /// The instruction at `pc` has taken `esp` below the stack's limit.
    fn overflowed(&mut self, pc: Virt, scene: &mut Scene);
}

/// What the flow keeps from one instruction to the next.
#[derive(Default)]
pub struct State {
    /// An instruction that is to be seen again once it has run, and its `esp` before.
    pub unfinished: Option<(SiteId, Virt)>,
    copy_call: write::CopyCall,
    /// The first lane of the value that `esp` is about to take.
    esp_source: Option<Lane>,
    checks_aliases: bool,
    /// A bound object's own bytes may be put back.
    may_restore: bool,
}

impl State {
    pub fn new(settings: &Settings) -> Self {
        let may_restore = settings.variant == Variant::Protected;
        Self { checks_aliases: settings.checks_aliases(), may_restore, ..Self::default() }
    }

    pub fn begin(&mut self, site: &Site, esp: Virt) {
        if site.is_always_followed() || site.esp != EspChange::None || site.pushes() {
            self.unfinished = Some((site.id, esp));
        }
    }
}

/// Follows one run of one instruction.
pub struct Follower<'a> {
    pub site: &'a Site,
    pub scene: Scene<'a>,
    pub state: &'a mut State,
    pub hooks: &'a mut dyn Hooks,
}

impl Follower<'_> {
    fn registers(&mut self) -> &mut Registers {
        &mut self.scene.shadow.registers
    }

    fn raise(&mut self, lane: Lane, used: Use) {
        self.hooks.used(self.site, lane, used, &mut self.scene);
    }
}
