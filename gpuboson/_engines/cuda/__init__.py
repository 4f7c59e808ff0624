"""The CUDA engine, whose kernels are in kernels/cuda. A *card* is one GPU.

The modules, from the top down:

    engine.py: the `Engine` and the `LoadedMatrix`, which share the work among the cards.
    batch.py: the `Batch`, which picks the method for each stage. shot_queue.py overlaps short
        batches.
    row_sign_stage.py, card_look_ahead.py: one stage by row signs, and one stage group by
        look-ahead.
    shot_arrays.py: the shots' arrays on a card, with the shuffle, the first stages and the draw.
    sums.py: cuts long sums into launches, for row_sign_sums.py and moment_sums.py.
    sharing.py, launches.py: give each card its share, and keep all the cards busy at once.
    modules.py, layouts.py: name the kernels, and give their source text.
    card.py: the calls into CuPy. marks.py labels them for a profiler.
    probe.py: finds the cards. It alone imports CuPy, and only when it is called.
"""
