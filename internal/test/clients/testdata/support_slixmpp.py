"""A slixmpp client for a server without TLS."""

import asyncio

import slixmpp


class Client(slixmpp.ClientXMPP):
    def __init__(self, jid, password, events=(), plugins=()):
        super().__init__(jid, password)
        for plugin in ("xep_0004", "xep_0030", "xep_0059", "xep_0060", *plugins):
            self.register_plugin(plugin)
        self["feature_mechanisms"].unencrypted_plain = True
        self.held = []  # A stanza's parts refer to it weakly, and read as empty once it has gone.
        self.queues = {name: asyncio.Queue() for name in events}
        for name, queue in self.queues.items():
            self.add_event_handler(name, queue.put_nowait)

    async def log_in(self, address):
        host, port = address.split(":")
        started = asyncio.ensure_future(self.wait_until("session_start"))
        self.connect((host, int(port)), force_starttls=False, disable_starttls=True)
        await started
        await self.get_roster()
        if "xep_0115" in self.plugin:
            await self["xep_0115"].update_caps(broadcast=False)
        self.send_presence()
        await self.get_roster()  # The server has the presence by now.
        return self

    async def event_named(self, name):
        self.held.append(await asyncio.wait_for(self.queues[name].get(), 20))
        return self.held[-1]
