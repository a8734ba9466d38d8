"""Seeds that once failed, each with its cause.

A seed names the areas that it may get, so that a new area does not change it.
"""

import pytest

from tests.simulator.world import simulate

QUEUES = ("queues",)
FIVE = ("queues", "sequence", "ordered", "late-ids", "crowded")
SEVEN = (*FIVE, "alike-ids", "vanishing")

SEEDS = [
    *((seed, QUEUES, "It found a rare fault.") for seed in (6843, 13716, 15337, 16641, 17671)),
    # Sequence numbers
    (267, FIVE, "A receipt whose body an earlier count had used could not fill a gap."),
    (1484, FIVE, "A receipt with a blurred time was not seen to be ahead of the tap."),
    (20, FIVE, "A second publisher's first message of a topic was unexpected if missed."),
    (2017, FIVE, "A discard could not excuse a send that the tap had missed."),
    (6129, FIVE, "A gap took a receipt that had an excuse, and left one that had none."),
    (8621, FIVE, "A receipt was taken for a late one, though it filled a gap."),
    (20658, FIVE, "The receipt of a missed send joined a fold, and the send was lost."),
    (21342, FIVE, "The oracle forgot that a gap on a quiet topic is old evidence."),
    (26761, FIVE, "A receipt that was taken for part of a fold could not fill a gap."),
    (23921, FIVE, "The oracle told two counts' gaps at one number apart, which nobody can."),
    (24356, FIVE, "The oracle forgot that a late receipt may be ahead of another publisher."),
    (43679, FIVE, "The oracle forgot that a gap reaches back to its topic's last message."),
    (44885, FIVE, "The oracle forgot that numbers which only rise are one counter."),
    (44017, FIVE, "The oracle forgot that a receipt looks late until its gap shows."),
    (46702, FIVE, "The oracle told copies of one body apart, of which the tap had missed one."),
    (8206136, FIVE, "A duplicate was taken for the late receipt of an earlier count's number."),
    (8500000, FIVE, "A changed receipt was taken for the late one of an earlier count."),
    (1726487468, SEVEN, "The oracle forgot that a missed send's time reaches to its gap's end."),
    (4426840231, SEVEN, "Two publishers claimed one receipt from before their first numbers."),
    (4426841172, SEVEN, "A receipt with an excuse was taken for that of a changed message."),
    (658893636, SEVEN, "A late receipt filled the gap that another publisher had at its number."),
    # Order
    (8203082, FIVE, "The receipt of a send that was not seen was paired with a later send."),
    (8203615, FIVE, "Heartbeats in flight at the end evened out those that were not seen."),
    (8204410, FIVE, "A lost heartbeat evened out one whose send was not seen."),
    (8206073, FIVE, "The queues went by ids while batches without ids were still held back."),
    (59, FIVE, "The batches of several probes were put in order by their arrival."),
    (1175, FIVE, "So were those of receivers that had left while the daemon was down."),
    (1733, FIVE, "A message whose halves were reported far apart was left out of the check."),
    (3922, FIVE, "Order went unchecked while a probe was silent, and then was a match."),
    (7296, FIVE, "The late copy of a slow heartbeat made other messages look overtaken."),
    (1301, FIVE, "A report came between the last verdict and the revision that it made due."),
    (8404773, FIVE, "Two senders that ran together had both left, and seemed to take turns."),
    (1726487507, SEVEN, "A heartbeat's receipt came after its send had been left out."),
    (2457864732, SEVEN, "The queues were cleared between a heartbeat and its receipt."),
    (4426840357, SEVEN, "A receipt whose send the tap had missed was paired with a later send."),
    (4426840033, SEVEN, "The queues went by ids while a send without one was open."),
    (
        658891634,
        SEVEN,
        "A slow heartbeat was taken for a single message while evidence was awaited.",
    ),
    # Ids that are first given late
    (176, FIVE, "A loss from before the receiver's first id was resolved by any other id."),
    (332, FIVE, "A discard from before the receiver's first id counted for every id."),
    (42, FIVE, "A discard with an id did not excuse a send without."),
    (424, FIVE, "A retry with an id was lost, though its first try had arrived without."),
    (707, FIVE, "A first try without an id and its retry with one were both lost."),
    (2451, FIVE, "A first try without an id was lost, though its retry had arrived."),
    (3060, FIVE, "The receipt of a first try showed progress up to its retry's place."),
    (1753, FIVE, "A message with an id on one side alone was never late."),
    (2827, FIVE, "A copy without an id took another's half, which left two faults."),
    (3547, FIVE, "The same left a discard without its send."),
    (8657, FIVE, "The same kept a late discard from withdrawing a loss."),
    (8711, FIVE, "The same kept a send from joining the fold that had its receipt."),
    (26488, FIVE, "A discard went to a send without an id, and its own send stayed lost."),
    (26009, FIVE, "A send without an id joined a fold, though its receipt with one was open."),
    (41485, FIVE, "A send with an id left its second receipt, which had none, unexpected."),
    (4381, FIVE, "A receipt gave back a discard without an id, and its own send was lost."),
    (10, FIVE, "The oracle forgot that a fold has no ids."),
    (6926, FIVE, "The simulator ended, though a damaged ring had hidden its closing message."),
    (8207125, FIVE, "A retry without an id was lost, though a receipt with one had come."),
    (8301575, FIVE, "A receipt whose loss another had withdrawn took a later send's place."),
    (8302710, FIVE, "A duplicate with an id was taken for an old message."),
    (8403157, FIVE, "A receipt was taken for a late one, though a send without an id was open."),
    (8404156, FIVE, "A full table forgot that copies had been matched without their ids."),
    (8404313, FIVE, "The same."),
    (2998671401, FIVE, "A retry that met its first try's receipt showed progress."),
    (2457864726, SEVEN, "After a change of rules, a silent side was taken to give no ids."),
    (
        658892871,
        SEVEN,
        "A receipt with an id made later heartbeats look mixed up with earlier ones.",
    ),
    # More rings than the forwarder reads
    (62, FIVE, "A ring was never read while the others lived."),
    (481, FIVE, "Verdicts did not wait for a point that had no ring open."),
    (970, FIVE, "An idle ring forgot between its turns how far it had got."),
    (24702, FIVE, "No turn was long enough to see a dead writer's windows settled."),
    (45426, FIVE, "The oracle forgot that an unconfirmed heartbeat puts a later one in doubt."),
    (900, FIVE, "A discard that came over a deadline later left a window unbalanced."),
    (1111, FIVE, "The oracle forgot that a late retraction waits for its own window's verdict."),
    (1726487435, SEVEN, "The oracle forgot that each question about a window waits for turns."),
    # Durable queues and new points
    (41148, FIVE, "A late message that was sent once inherited an excuse from its own receipt."),
    (7302691, QUEUES, "A duplicate was forgiven, as if it had been queued before the audit."),
    (8107427, QUEUES, "Old copies of a heartbeat in the first backlog were duplicates."),
    (8106093, QUEUES, "A duplicate kept a doubt about its send, after that had come."),
    (7300489, QUEUES, "A batch with no send for this point kept its receiver in a backlog."),
    (7303608, QUEUES, "The same."),
    (7303638, QUEUES, "A send that withdrew a finding showed no progress."),
    (8102030, QUEUES, "The same."),
    (8102791, QUEUES, "The oracle forgot that a probe which was given up holds unknown sends."),
    (8101501, QUEUES, "The oracle forgot the probes that only a backup knows of."),
    (8110496, QUEUES, "A report claimed a blind time after the audit's end."),
    (7302875, QUEUES, "The oracle forgot that a change of rules makes earlier findings final."),
    (7304832, QUEUES, "The oracle forgot that a probe may learn of a new point late."),
    (8104752, QUEUES, "The oracle forgave a restart because the daemon had never been ready."),
    (8200138, FIVE, "The simulator ran two publishers at one endpoint."),
    (2457863848, SEVEN, "The late receipt of a lost heartbeat showed progress up to the next."),
    (2457863966, SEVEN, "A receipt showed progress up to a copy that was sent seconds after it."),
    (1726490828, SEVEN, "The oracle forgot that a tap's first messages have no sharp times."),
    (7720671115, SEVEN, "A receipt showed progress up to a copy that was sent just after it."),
    (7720675424, SEVEN, "The oracle let later heartbeats make up for one that was trimmed."),
    (658892761, SEVEN, "The oracle forgot that both tries of a message may have gone unseen."),
    # Findings that are overturned
    (8205294, FIVE, "A receipt withdrew the loss of a heartbeat that was sent five seconds later."),
    (8300632, FIVE, "A receipt that had lost its excuse was not taken for a late one."),
    (8201524, FIVE, "The oracle expected a finding to be revised after it had been compacted."),
    (260246642, FIVE, "A heartbeat forgot its excuse while a silent probe could yet come back."),
    (260248887, FIVE, "The oracle forgot that an unseen heartbeat may wait for all the patience."),
    (8300480, FIVE, "Receipts lost their marks while the journal was replayed."),
    (4426842601, SEVEN, "A heartbeat's withdrawn finding did not give its credit back."),
    (
        658895130,
        SEVEN,
        "A slow heartbeat was late, as a later receipt was reported before its own.",
    ),
    # Evidence that vanishes
    (6758780558, SEVEN, "The oracle did not know the numbers of sends that a state had lost."),
    (6758784894, SEVEN, "The oracle forgot that a backup may still wait for a dead probe."),
    (2998673408, FIVE, "The oracle forgot that the horizon stands still after a start."),
    (4426842777, SEVEN, "The oracle forgot that a paused daemon blurs a damaged ring's gap."),
    # Discards
    (7305983, QUEUES, "The receipt of a heartbeat that was taken for discarded was a duplicate."),
    (8104594, QUEUES, "The same, in a backlog."),
    (8100307, QUEUES, "A retry after a discard was lost, because its first try had been folded."),
    (8401476, FIVE, "A discard withdrew an old doubt, and its own send was lost."),
    # Folds and windows
    (8400430, FIVE, "A receipt did not join the fold, though that had taken its send."),
    (8204537, FIVE, "A late retraction did not join the fold that had its send."),
    (7300977, QUEUES, "A fold did not balance with a finding and a later part together."),
    (7303535, QUEUES, "A folded heartbeat's receipt was taken for the late one of another."),
    (8100695, QUEUES, "A send that came late was lost, though the fold had its receipt."),
    (8110152, QUEUES, "A fold with a lost send was forgiven for its extra receipts."),
    (8112181, QUEUES, "A fold made an earlier one late, though their halves passed together."),
    (8103815, QUEUES, "A window's last heartbeat was a duplicate, and no part of its finding."),
    (260248054, FIVE, "The oracle counted a finding that was never logged as less than none."),
    (658892888, SEVEN, "A fold was judged while the receipts of its backlog were still open."),
    (
        658892884,
        SEVEN,
        "A fold was judged before sealed windows, and dropped the doubt of another.",
    ),
    (658892924, SEVEN, "The oracle forgot that a late retraction keeps its window open."),
]


@pytest.mark.parametrize(("seed", "areas", "cause"), SEEDS, ids=[str(row[0]) for row in SEEDS])
def test_a_seed_that_once_failed(seed, areas, cause):
    assert simulate(seed, areas, thorough=True).truth.in_order, cause
