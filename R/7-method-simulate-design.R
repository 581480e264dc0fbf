# Designs: problems made ready to be simulated.
#
# The rows of the data can depend on the responses, as when a death ends the visits or a column
# holds the previous category. The design then has every row that any simulated study could need.
# Its `plan` gives each row's `origin` in the data, and flags as `is_extra` the rows that prolong
# the follow-up.

#' A problem as a design, with its whole parameter vector as `theta`
#' @param problem List from `bind_data()`.
#' @param theta Named numbers.
#' @noRd
as_design <- function(problem, theta) {
  model <- problem$model
  check_can_simulate(model)
  problem$theta <- theta
  if (!any(families(model) %in% c("hazard", category_families))) {
    return(problem)
  }
  response <- numeric(length(problem$records$row))
  if (all(response_variables(model) %in% names(problem$sheet$data))) {
    given <- read_response(model, problem$sheet, observed_rows(problem))[problem$records$row]
    response <- replace(given, is.na(given) | !problem$records$observed, 0)
  }
  model <- with_event_outcomes(problem, response)
  plan <- prolong_follow_up(problem, model, response)
  data <- problem$sheet$data[problem$records$row[plan$record], , drop = FALSE]
  for (time in find_item(data, "TIME")[any(plan$is_extra)]) {
    data[[time]] <- problem$sheet$data[[time]][problem$records$row[plan$timed]]
  }
  chains <- branch_on_previous(problem, response, plan$record, data)
  codings <- with_fitted_columns(problem$covariates$codings, model, problem)
  design <- quietly(bind_data(model, chains$data, problem$units$group, "design", codings, theta))
  design$records$follows <- if (any(chains$follows > 0)) chains$follows[design$records$row]
  plan <- lapply(plan, `[`, chains$row)
  design$plan <- list(origin = problem$records$row[plan$record], is_extra = plan$is_extra)
  c(design, list(theta = theta))
}

#' A problem's model with a `then` for each hazard: the user's, or else the one that the data show
#' @inheritParams as_design
#' @param response Numbers, one per record.
#' @noRd
with_event_outcomes <- function(problem, response) {
  model <- problem$model
  for (k in which(families(model) == "hazard")) {
    seen <- which(problem$records$observed)
    of_hazard <- seen[record_endpoints(problem)[seen] == k]
    period <- record_periods(problem)
    time <- problem$records$events$time
    events <- of_hazard[response[of_hazard] == 1]
    is_followed <- function(records) {
      last <- rev(records)[match(period[events], rev(period[records]))]
      any(time[last] > time[events])
    }
    is_repeated <- is_followed(of_hazard) || anyDuplicated(period[events]) > 0
    shown <- if (is_repeated) {
      "repeat"
    } else if (is_followed(seen)) {
      "stay"
    } else {
      "leave"
    }
    model$observations$endpoints[[k]]$then <- responses(model)[[k]]$then %||% shown
  }
  model
}

#' The records that subjects would have had without their events
#'
#' A subject who left borrows the later observation times of a donor, a subject who was still in the
#' study. If the donor left too, another donor is drawn, until one has no event. The end of
#' follow-up is thus drawn from the Kaplan-Meier estimate of the censoring distribution.
#' @inheritParams with_event_outcomes
#' @param model A `latentfim_mixed_model` from `with_event_outcomes()`.
#' @return List with an entry per new record: the `record` that is copied, the record that gives the
#'   time (`timed`), and `is_extra`.
#' @noRd
prolong_follow_up <- function(problem, model, response) {
  records <- problem$records
  all <- seq_along(problem$records$row)
  endpoint <- record_endpoints(problem)
  then <- vapply(responses(model), function(part) part[["then"]] %||% "", "")[endpoint]
  is_ended <- response == 1 & then %in% c("leave", "stay")
  if (!any(is_ended)) {
    return(list(record = all, timed = all, is_extra = all == 0))
  }
  period <- record_periods(problem)
  time <- records$events$time
  seen <- split(all[records$observed], factor(period[records$observed], unique(period)))
  ends <- vapply(seen, function(at) max(time[at], -Inf), 0)
  has_left <- seq_along(seen) %in% period[is_ended & then == "leave"]
  by_end <- order(ends)
  draws <- 0
  extra <- lapply(unique(period[is_ended]), function(ended) {
    later <- integer()
    donor <- ended
    while (has_left[[donor]] && ends[[donor]] < max(ends)) {
      end <- ends[[donor]]
      gone <- findInterval(end, ends[by_end])
      # Steps of the golden ratio spread the choices evenly, and need no random stream.
      draws <<- draws + 1
      donor <- by_end[[gone + ceiling((length(ends) - gone) * (draws * (1 + sqrt(5)) / 2) %% 1)]]
      later <- c(later, seen[[donor]][time[seen[[donor]]] > end])
    }
    latest <- rev(seen[[ended]])
    # Each hazard that an event ended gets a row at the new end of follow-up.
    open <- latest[
      !duplicated(endpoint[latest]) & then[latest] != "" & (is_ended[latest] | has_left[[ended]])
    ]
    later <- later[then[later] == "" & endpoint[later] %in% endpoint[latest]]
    closing <- seen[[donor]][[length(seen[[donor]])]]
    list(
      record = c(latest[match(endpoint[later], endpoint[latest])], open),
      timed = c(later, rep(closing, length(open)))
    )
  })
  record <- c(all, unlist(lapply(extra, `[[`, "record")))
  timed <- c(all, unlist(lapply(extra, `[[`, "timed")))
  sorted <- order(period[record], time[timed])
  list(record = record[sorted], timed = timed[sorted], is_extra = sorted > length(all))
}

# With fewer transitions than this, a column could follow the previous category by chance.
fewest_transitions <- 20

#' Data in which each later observation of a Markov chain has a row for every previous category
#' @inheritParams with_event_outcomes
#' @param records Integer: the problem's record for each row of `data`.
#' @param data Data frame.
#' @return List: the `data`, and for each of its rows the old `row` and the previous category,
#'   `follows`.
#' @noRd
branch_on_previous <- function(problem, response, records, data) {
  parts <- responses(problem$model)
  subject <- problem$records$subject
  copies <- rep(1, length(records))
  links <- list()
  for (k in which(families(problem$model) %in% category_families)) {
    is_of_endpoint <- problem$records$observed & record_endpoints(problem) == k
    columns <- previous_columns(problem, parts[[k]], which(is_of_endpoint), response)
    rows <- which(is_of_endpoint[records])
    rows <- rows[duplicated(subject[records[rows]]) & length(columns) > 0]
    copies[rows] <- parts[[k]]$categories
    links <- c(links, list(list(rows = rows, columns = columns)))
  }
  row <- rep(seq_along(records), copies)
  follows <- sequence(copies) * (copies[row] > 1)
  data <- data[row, , drop = FALSE]
  for (link in links) {
    for (name in names(link$columns)) {
      values <- link$columns[[name]][pmax(follows, 1)]
      at <- row %in% link$rows & !is.na(values)
      data[[name]][at] <- values[at]
    }
  }
  list(data = data, row = row, follows = as.double(follows))
}

#' The columns that hold an endpoint's previous category, or a function of that category
#' @inheritParams with_event_outcomes
#' @param part List from `responses()`.
#' @param records Integer: the endpoint's observations.
#' @return Named list: each column's value for each previous category.
#' @noRd
previous_columns <- function(problem, part, records, response) {
  data <- problem$sheet$data
  records <- records[order(problem$records$subject[records])]
  is_later <- duplicated(problem$records$subject[records])
  rows <- problem$records$row[records[is_later]]
  before <- response[records[which(is_later) - 1]]
  codes <- seq_len(part$categories)
  by_category <- function(values) {
    found <- values[rows][match(codes, before)]
    is_function <- all(before > 0) && identical(found[before], values[rows])
    if (is_function && length(unique(values[rows])) > 1) found
  }
  names <- intersect(model_columns(problem$model), names(data))
  names <- setdiff(names, response_variables(problem$model))
  columns <- if (length(rows) >= fewest_transitions) {
    compact(lapply(data[names], by_category))
  }
  for (name in setdiff(part[["previous"]], names(columns))) {
    values <- required_column(data, name, "the `previous` category")
    columns[[name]] <- if (is.factor(values)) levels(values)[codes] else codes
  }
  columns
}

#' Stop if a model has no distribution to draw from
#' @inheritParams bind_design
#' @noRd
check_can_simulate <- function(model) {
  if ("log_density" %in% families(model)) {
    abort(
      "cannot_simulate",
      "A model given by `log_density()`, or by a likelihood function, cannot be ",
      "simulated: a formula for the density does not say how to draw from it. ",
      "Write it with one of the distributions in ?mixed_model."
    )
  }
}

#' A model bound to a design, as `as_design()` gives it
#' @param model A `latentfim_mixed_model`.
#' @param data,group,theta The arguments.
#' @noRd
bind_design <- function(model, data, group, theta) {
  check_can_simulate(model)
  theta <- check_named_numbers(if (!missing(theta)) theta, "theta")
  problem <- bind_data(model, data, group, "design", theta = theta)
  theta <- with_default_values(model, theta, problem$parameters)
  as_design(problem, complete_theta(problem$parameters, theta, model$fixed))
}

#' The row of the user's data that each record stands for
#' @param design List from `as_design()` or `bind_data()`.
#' @noRd
record_origins <- function(design) design$plan$origin[design$records$row] %||% design$records$row
