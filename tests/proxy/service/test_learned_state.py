import asyncio
import threading
from types import SimpleNamespace

from proxy.service.learned_state import LearnedState

PIECE = b"x" * 100_000


async def test_each_piece_is_made_on_the_loop_and_written_before_the_next(tmp_path):
    seen = []

    def slices():
        yield PIECE
        for _ in range(2):
            seen.append((threading.get_ident(), (tmp_path / "f.state.new").stat().st_size))
            yield PIECE

    await LearnedState(tmp_path / "f", SimpleNamespace(save_in_slices=slices)).save()
    assert seen == [(threading.get_ident(), 100_000), (threading.get_ident(), 200_000)]
    assert (tmp_path / "f.state").read_bytes() == PIECE * 3


async def test_a_cancelled_save_does_not_spoil_the_next(tmp_path):
    begun, letters = asyncio.Event(), iter([b"a", b"b"])

    def slices():
        letter = next(letters)
        begun.set()
        yield from [letter * 10_000] * 50

    state = LearnedState(tmp_path / "f", SimpleNamespace(save_in_slices=slices))
    first = asyncio.create_task(state.save())
    await begun.wait()
    first.cancel()
    await state.save()
    assert (tmp_path / "f.state").read_bytes() == b"b" * 500_000
    assert [path.name for path in tmp_path.iterdir()] == ["f.state"]
