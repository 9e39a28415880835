# What to do. It runs on any bench.
format_version: 1
scheme: adaptive              # optimized has fixed beams; ia, szo and czo are the paper's
# max_slots: 4                # captures for each user; ia and czo take t1 and t2
# track: true                 # after the first fix, follow the source with one capture an update
# field_of_view_deg: [-60, 60]
seed: 1
# expect:                     # a miss makes the exit status 1
#   max_error_deg: 1
#   no_flags: true
