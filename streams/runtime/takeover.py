"""Taking partitions over: the directory, then the offsets, then the state."""

import logging
from collections.abc import Callable, Sequence

from aiokafka import TopicPartition

from estimators.errors import StateError
from streams.kafka.commits import Commit
from streams.kafka.publishing import Publisher
from streams.kafka.reading import Reader
from streams.kafka.topics import Topics
from streams.moves.directory import NOTHING, Directory, Entry, entry_record, growth_record, model_record
from streams.runtime.agent import BatchAgent
from streams.runtime.directory_feed import DirectoryFeed
from streams.runtime.faust_internals import BatchApp
from streams.runtime.recovery import check_belongs, lost_state, read_shard, replaced_input, resume_at, rewound
from streams.runtime.upkeep import tell
from streams.stages.observer import Observer

log = logging.getLogger(__name__)


def check_no_import(directory: Directory, imports: int) -> None:
    """`imports` is how many had begun when the worker last looked. One that began since has changed its state."""
    if directory.importing or directory.imports > imports:
        raise StateError(
            f"`cellgauge state import` of {directory.importing or 'a backup'} is running or was interrupted; "
            "start the workers once it has ended, or run it again"
        )


class Takeover:
    """`agents` are the SoC agent and the window agent."""

    def __init__(
        self,
        app: BatchApp,
        topics: Topics,
        agents: Sequence[BatchAgent],
        publisher: Publisher,
        feed: DirectoryFeed,
        observer: Observer,
        allow_lost_state: bool,
    ) -> None:
        self._app, self._topics, self._agents, self._publisher = app, topics, agents, publisher
        self._feed, self._observer, self._allow_lost_state = feed, observer, allow_lost_state

    async def restore(self, assignment: set[TopicPartition], reader: Reader, is_current: Callable[[], bool]) -> None:
        """Give the agents the shards of `assignment`, or stop early once it no longer `is_current`."""
        feed, imports = self._feed, self._feed.directory.imports
        await feed.catch_up(reader)
        check_no_import(feed.directory, imports if self._agents[0].shards else feed.directory.imports)
        numbers = sorted(source.partition for source in assignment if source.topic == self._topics.samples)
        sources = [TopicPartition(agent.stage.source, number) for agent in self._agents for number in numbers]
        # Offsets first: state is written before its offset is committed, so what is read later covers them.
        committed = await self._app.committed_offsets(sources)
        for agent in self._agents:
            agent.stage.names.known, agent.stage.names.fitted = feed.directory.models, feed.directory.fitted
            for number in set(agent.shards) - set(numbers):
                agent.drop(number)
            changelogs = [TopicPartition(agent.stage.changelog, number) for number in numbers]
            spans = await reader.spans([*sources, *changelogs])
            for changelog in changelogs:
                if not is_current():
                    return
                if not self._keeps(agent, changelog.partition, spans[changelog]):
                    await self._restore(agent, changelog, spans, committed, reader)
        if is_current():
            await self._complete_directory(numbers, reader)

    def _keeps(self, agent: BatchAgent, number: int, span: range) -> bool:
        """Whether the shard in memory is still the newest: nobody else has written since, or it is all that is left."""
        if (shard := agent.shards.get(number)) is None:
            return False
        untouched = shard.sole_writer and shard.changelog.stop == span.stop
        return agent.check_changelog(number, shard.changelog, span) or untouched

    async def _restore(
        self,
        agent: BatchAgent,
        changelog: TopicPartition,
        spans: dict[TopicPartition, range],
        committed: dict[TopicPartition, Commit],
        reader: Reader,
    ) -> None:
        number, name = changelog.partition, agent.stage.name
        source, samples = TopicPartition(agent.stage.source, number), TopicPartition(self._topics.samples, number)
        bookmark = self._feed.directory.bookmarks.get((name, number))
        shard = await read_shard(reader, changelog, spans[changelog])
        saved = {each: commit.saved for each, commit in committed.items()}
        answered = all(saved.get(TopicPartition(each.stage.source, number)) for each in self._agents)
        if problem := lost_state(changelog, shard, bookmark, answered):
            if not self._allow_lost_state:
                raise StateError(str(problem))
            log.error("Lost state: %s. They start afresh", problem.cause)
            self._observer.state_lost(name)
        if problem := rewound(source, saved.get(source), bookmark):
            tell(problem)
        if shard.saved_count:
            check_belongs(shard, samples, (await reader.ends([samples]))[samples])
        position = resume_at(shard, saved.get(source), bookmark, spans[source].start, name)
        imported = bookmark is not None and bookmark.imported
        commit = Commit(committed[source].answered if source in committed and not imported else position, position)
        if commit.answered > (end := (await reader.ends([source]))[source]):
            # The input was made again. Only the SoC agent's cells hold offsets of their own input.
            if source == samples and shard.saved_count:
                raise StateError(str(replaced_input(source, end)))
            commit = Commit(spans[source].start, spans[source].start)
        shard.position, shard.committed = commit.saved, commit
        if number in agent.shards:
            agent.drop(number)
        agent.shards[number] = shard

    async def _complete_directory(self, own: Sequence[int], reader: Reader) -> None:
        """Enter our models, and the batteries of others' partitions that are not listed yet, as after an upgrade."""
        directory, count = self._feed.directory, await reader.partition_count(self._topics.soc_state)
        served = self._agents[0].stage.names.served
        records = [model_record(name, each) for name, each in served.items() if directory.models.get(name) != each]
        # The topics may have been made again with fewer partitions, and nobody would answer for the others.
        records += [entry_record(number, key, NOTHING) for number, key in directory.places() if number >= count > 0]
        records += [growth_record(number, None) for number in directory.growth if number >= count > 0]
        unlisted = set(range(count)) - directory.listed - set(own)
        spans = await reader.spans(TopicPartition(self._topics.soc_state, number) for number in unlisted)
        for changelog, span in spans.items():
            cells = (await read_shard(reader, changelog, span)).cells
            await self._feed.poll()
            if changelog.partition not in directory.listed:  # its owner knows better
                records += [entry_record(changelog.partition, k.encode(), Entry(v.moves)) for k, v in cells.items()]
        await self._feed.write(self._publisher, records)
