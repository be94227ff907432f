//! A load: from the shadow of memory to the lanes of a register.

use std::rc::Rc;

use super::Follower;
use crate::checker::findings::Charge;
use crate::checker::sites::{Place, Site};
use crate::machine::observer::{Access, View};
use crate::shadow::loads::{Load, Stuck};
use crate::shadow::memory::{CHUNK, Cell};
use crate::shadow::registers::{Fault, Lane, Lanes, PLAIN, WIDEST};
use crate::shadow::tag::Tag;

/// A load in progress.
pub struct Fetched<'a> {
    pub site: &'a Site,
    pub access: &'a Access,
    pub size: usize,
    /// As they lie in memory.
    pub tags: [Tag; WIDEST],
    /// With held lanes and return addresses resolved to what they hold.
    pub cells: [Cell; WIDEST],
    pub bytes: [u8; WIDEST],
    pub held: [Option<Lane>; WIDEST],
    pub lanes: Lanes,
    /// The bytes whose lanes need a record of this load.
    pub recorded: u16,
    /// It is a step of a copy of whole pages.
    pub takes_pages: bool,
    /// The outcome follows from the tags alone.
    pub repeatable: bool,
    pub stuck: Option<Rc<Stuck>>,
    /// A finding that does not wait for a use.
    pub charge: Option<Box<Charge>>,
}

impl Follower<'_> {
    pub(super) fn read(&mut self, access: &Access) -> Lanes {
        let (site, size) = (self.site, (access.size as usize).min(WIDEST));
        let (shadow, view) = (&*self.scene.shadow, self.scene.view);
        let mut load = Fetched {
            site,
            access,
            size,
            tags: [Tag::ANY; WIDEST],
            cells: [Cell::UNKNOWN; WIDEST],
            bytes: [0xff; WIDEST],
            held: [None; WIDEST],
            lanes: PLAIN,
            recorded: 0,
            takes_pages: self.state.copy_call.takes_pages(access.virt),
            repeatable: size == usize::from(site.read.size),
            stuck: None,
            charge: None,
        };
        let chunk = shadow.memory.chunk(access.phys).filter(|(_, first)| first + size <= CHUNK);
        for index in 0..size {
            let at = access.byte(index as u32);
            let cell = match chunk {
                Some((chunk, first)) => Cell { tag: chunk.tags[first + index], origin: chunk.origins[first + index] },
                None => shadow.memory.get(at),
            };
            (load.tags[index], load.cells[index]) = (cell.tag, cell);
            if cell.tag.is_special() {
                load.held[index] = shadow.held_lane(at, cell);
                load.cells[index] = shadow.resolved(at);
                load.repeatable &= cell.tag.is_return() || matches!(cell.tag, Tag::IN_TRANSIT | Tag::HEADER);
            }
            load.bytes[index] = view.ram.get(at, 1).map_or(0xff, |byte| byte[0]);
        }
        self.hooks.read(&mut load, &mut self.scene);
        (0..size).for_each(|byte| load.settle(byte));
        self.hooks.loaded(&mut load, &mut self.scene);
        if load.recorded != 0 {
            let id = self.scene.shadow.loads.add(load.record(view));
            for byte in (0..size).filter(|byte| load.recorded >> byte & 1 != 0) {
                (load.lanes[byte].load, load.lanes[byte].index) = (Some(id), byte as u8);
            }
        }
        load.lanes
    }
}

impl Fetched<'_> {
    /// Puts a byte in transit with its shadow.
    pub fn move_on(&mut self, byte: usize) {
        let Cell { tag, origin } = self.cells[byte];
        self.lanes[byte] = Lane { origin, index: byte as u8, ..Lane::in_transit(tag, self.size as u8) };
        self.recorded |= u16::from(!tag.travels_freely()) << byte;
    }

    /// Gives a byte a fault, for which the writer of the byte `culprit` is to blame.
    pub fn spoil(&mut self, byte: usize, culprit: usize, fault: Fault) {
        self.move_on(byte);
        (self.lanes[byte].fault, self.lanes[byte].culprit) = (Some(fault), culprit as u8);
        self.recorded |= 1 << byte;
    }

    /// What holds for each byte, whatever part covers it.
    fn settle(&mut self, byte: usize) {
        let site = self.site;
        let (shape, tag) = (&site.read, self.cells[byte].tag);
        let raw = shape.part_at(byte).is_none_or(|part| part.raw);
        match (self.held[byte], shape.place) {
            (Some(lane), Place::Local | Place::Parameter) if lane.fault.is_some() => {
                self.lanes[byte] = lane;
                // An argument is a read of its own, which is the one that the callee's author can see.
                self.recorded |= u16::from(shape.place == Place::Parameter && !shape.parts.is_empty()) << byte;
            }
            (Some(lane), Place::Local | Place::Parameter) if raw && shape.may_move || lane.tag == Tag::SAVED_ESP => {
                (self.lanes[byte], self.repeatable) = (lane, false);
            }
            (Some(_), Place::Local | Place::Parameter) => {}
            // `va_arg` reads an argument through a pointer, which may look like a step of a copy.
            (Some(lane), Place::Object | Place::Bulk)
                if lane.is_ill_typed() && raw && usize::from(lane.width) == self.size =>
            {
                self.lanes[byte] = lane;
            }
            _ if tag.unset_bits() != 0 => {
                self.move_on(byte);
                self.lanes[byte].fault = Some(Fault::Unset);
            }
            _ if !self.lanes[byte].is_plain() => {}
            _ if site.feeds_esp || tag == Tag::SAVED_ESP => {
                self.move_on(byte);
                self.recorded |= 1 << byte;
            }
            _ if !shape.may_move => {}
            (_, Place::Bulk) => self.move_on(byte),
            // Without a type, a single byte is still a step of a copy. Of a word, nothing can be said.
            (_, Place::Object) if shape.parts.is_empty() && self.size == 1 => self.move_on(byte),
            (_, Place::Object) if shape.parts.is_empty() && !(shape.assigns_integer && tag.is_foreign()) => {
                self.lanes[byte] = Lane::in_transit(Tag::ANY, self.size as u8);
            }
            _ => {}
        }
    }

    pub fn record(&self, view: &View) -> Load {
        Load {
            site: self.site.id,
            access: *self.access,
            bytes: self.bytes,
            cells: self.cells,
            instruction: view.instructions,
            registers: view.cpu.regs,
            earlier: self.held.iter().flatten().find(|lane| lane.fault.is_some()).and_then(|lane| lane.load),
            stuck: self.stuck.clone(),
            counted: false,
        }
    }
}
