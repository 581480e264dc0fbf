# How long subjects would have been followed without their events.
#
# A subject who left borrows the later observation times of a donor, a subject who was still in the
# study. If the donor left too, another donor is drawn, until one has no event. The end of follow-up
# is thus drawn from the Kaplan-Meier estimate of the censoring distribution.

#' The records that subjects would have had without their events
#' @param problem List from `bind_data()`.
#' @param model A `latentfim_mixed_model` from `with_event_rules()`.
#' @param response Numbers, one per record.
#' @return List with an entry per new record: the `record` that is copied, its `time`, and
#'   `is_extra`.
#' @noRd
prolong_follow_up <- function(problem, model, response) {
  records <- problem$records
  all <- seq_along(records$row)
  time <- records$events$time
  endpoint <- record_endpoints(problem)
  then <- event_outcomes(model)[endpoint]
  is_ended <- response == 1 & then %in% c("leave", "stay")
  history <- record_histories(problem)
  seen <- split(all[records$observed], factor(history[records$observed], unique(history)))
  has_left <- seq_along(seen) %in% history[is_ended & then == "leave"]
  scale <- follow_up_scale(problem, vapply(seen, function(at) max(time[at], -Inf), 0), has_left)
  elapsed <- time - scale$origin[history]
  next_donor <- donor_sequence(scale)
  extra <- lapply(unique(history[is_ended]), function(ended) {
    later <- integer()
    donor <- ended
    while (has_left[[ended]] && scale$is_cut[[donor]] && !is.na(following <- next_donor(donor))) {
      visits <- seen[[following]]
      later <- c(later, visits[elapsed[visits] > scale$end[[donor]] + scale$slack])
      donor <- following
    }
    latest <- rev(seen[[ended]])
    # Each hazard that an event ended gets a row at the new end of follow-up.
    open <- latest[
      !duplicated(endpoint[latest]) & then[latest] != "" & (is_ended[latest] | has_left[[ended]])
    ]
    end <- min(scale$end[[donor]], scale$limit[[ended]])
    later <- later[then[later] == "" & endpoint[later] %in% endpoint[latest]]
    later <- later[elapsed[later] <= end + scale$slack]
    times <- scale$origin[[ended]] + c(pmin(elapsed[later], end), rep(end, length(open)))
    list(
      record = c(latest[match(endpoint[later], endpoint[latest])], open),
      time = pmax(times, time[[latest[[1]]]])
    )
  })
  record <- c(all, unlist(lapply(extra, `[[`, "record")))
  time <- c(time, unlist(lapply(extra, `[[`, "time")))
  sorted <- order(history[record], time)
  list(record = record[sorted], time = time[sorted], is_extra = sorted > length(all))
}

#' The scale on which follow-up is compared between histories
#'
#' Follow-up counts from the entry, unless those who stayed show that it ends at a common time
#' rather than after a common length. There may be a limit on the other scale too, such as an age.
#' @inheritParams prolong_follow_up
#' @param ends,has_left Vectors, one per history: its last time, and whether an event ended it.
#' @return List by history: its `origin`; its `end` and its `limit`, counted from the origin; and
#'   whether it `is_cut` short by an event or that limit. Times within `slack` count as equal.
#' @noRd
follow_up_scale <- function(problem, ends, has_left) {
  intervals <- intervals_at_risk(problem)
  intervals <- table_rows(intervals, intervals$start < intervals$stop)
  entry <- intervals$start[match(seq_along(ends), intervals$history)]
  has_stayed <- !has_left & !is.na(entry)
  entry[is.na(entry)] <- 0
  spread <- function(values) stats::var(values[has_stayed])
  is_common_time <- sum(has_stayed) > 1 && spread(ends) < spread(ends - entry)
  origin <- if (is_common_time) 0 * entry else entry
  other <- ends - (entry - origin)
  slack <- 1e-12 * max(abs(problem$records$events$time))
  # A limit shows as the common end of several who stayed, though they entered at different times.
  is_at_limit <- has_stayed & other >= max(other) - slack
  has_limit <- length(unique(entry[is_at_limit])) > 1
  list(
    origin = origin,
    end = ends - origin,
    limit = (if (has_limit) max(other) else Inf) + entry - 2 * origin,
    is_cut = has_left | (has_limit & is_at_limit),
    slack = slack
  )
}

#' A function that gives a history which went on for longer than a given one, or NA if none did
#' @param scale List from `follow_up_scale()`.
#' @noRd
donor_sequence <- function(scale) {
  by_end <- order(scale$end)
  gone <- findInterval(scale$end + scale$slack, scale$end[by_end])
  draws <- 0
  function(history) {
    left <- length(by_end) - gone[[history]]
    if (left == 0) {
      return(NA)
    }
    # Steps of the golden ratio spread the choices evenly, and need no random stream.
    draws <<- draws + 1
    by_end[[gone[[history]] + ceiling(left * (draws * (1 + sqrt(5)) / 2) %% 1)]]
  }
}
