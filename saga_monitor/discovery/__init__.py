"""Drafts saga definitions from traffic (`discover`), and measures how well definitions cover traffic (`check`).

The package imports neither Django nor Kafka. It uses the words of process mining: an *activity* is something that can
happen in a saga, a *trace* is one saga's activities in order, a *variant* is the traces that have the same
activities, and an *event log* is all the traces of one saga type.

`drafting` runs the stages of `discover` in this order:

1. `records` flattens each Kafka record into named fields, and `tidying` gives each value one spelling.
2. `dead_letter_topics` sets aside the topics whose records name the topic that they came from.
3. `correlation` finds the id that groups the other records into sagas, with `systems` to keep unrelated ones
   apart, and `joined_ids` and `runs` for an id that several sagas have. `dead_letter_topics` then also sets aside the
   topics whose records copy an earlier record of their saga.
4. `classification` splits each topic into `record_types`, by conditions on fields other than `business_values`.
5. `saga_types` sorts the sagas into types. The remaining stages run once for each type.
6. `event_log` reduces the sagas to traces, in which `items` finds what comes once for each item.
7. `mining` builds a `process_model` from the event log, with `similarity` to relate activities to each other:
   `happy_path` separates forward activities from those of a rollback, `failures` finds those that report a failure,
   `forward_steps` arranges the forward ones as steps, and `compensations` gives the rest to the steps that they undo.
   `failed_compensations`, `outcome_tests` and `step_options` then add to the steps.
8. `draft_writer` writes the model as a definition file, with the names, timeouts and fields from `suggestions`.
   `amounts` and `dimensions` choose among the `saga_values`, the fields that describe a saga as a whole.

`kinds` sorts records roughly for the early stages, and `time_ties` orders those of equal time. `keywords`, `stats` and
`yaml_text` are helpers for all the stages. `previews` puts drafts and their report together for the first-run page.

`check`, and the end of `discover`, replay the traffic in `coverage`, and `report` puts together what is said of it:

- `undecoded` recognises Avro and Protobuf that could not be read.
- `missed_shapes` and `warning_signs` make `remarks` on a definition, from its sagas' `histories` and `field_names`.
- `related_topics` finds the sagas' ids on other topics, and `unread_times` describes the times that were not used.
- `common_paths` lists what the sagas do, and `coverage_report` what matched, with hints from `near_misses`.

The Health page runs `missed_shapes` and `unread_times` on a sample of the stored sagas.

The weights and thresholds are heuristics. Each one's comment says what it stands for, and `tests/discovery` measures
the drafts that they give together.
"""
