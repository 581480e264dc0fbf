# The designs among which a search may choose.
#
# A `space` has the start's stacked arms as its `template`, and a list of `coordinates`. A
# *coordinate* is one choice: a value that some `rows` of the template share in one `column`. It
# lies between `lower` and `upper`, among any `values`, and a `gap` away from the values of its
# `rivals`, which are other rows. A *plan* is a point of the space: the matrix `x` of the varied
# columns, in which a column of text holds positions among its `labels`, and the arms' `sizes`.

# The columns of dosing records that describe a dose.
amount_items <- c("AMT", "RATE", "TINF", "DUR", "II", "ADDL")

#' The space that `vary` describes
#' @param vary The argument.
#' @param template Data frame from `stack_arms()`, whose `.row` numbers its rows.
#' @param problem List from `bind_arms()`.
#' @noRd
new_design_space <- function(vary, template, problem) {
  if (!is.list(vary) || is.data.frame(vary) || (length(vary) && !has_unique_names(vary))) {
    abort(
      "argument",
      "`vary` must be a list named by column, as in `list(time = list(values = 1:9))`."
    )
  }
  check_known(names(vary), setdiff(names(template), c(".arm", ".row")), "vary", "design's columns")
  rules <- Map(check_rule, vary, names(vary), template[names(vary)])
  roles <- row_roles(template, problem)
  labels <- lapply(rules, `[[`, "labels")
  x <- matrix(0, nrow(template), length(rules), dimnames = list(NULL, names(rules)))
  for (name in names(rules)) {
    given <- template[[name]]
    x[, name] <- if (is.null(labels[[name]])) as.double(given) else match(given, labels[[name]])
  }
  coordinates <- lapply(names(rules), function(name) {
    column_coordinates(name, rules[[name]], x[, name], roles)
  })
  # Only a column that is in order at the start is kept in order.
  is_ordered <- function(name) {
    rules[[name]]$per == "row" && !any(vapply(split(x[, name], roles$arm), is.unsorted, NA, TRUE))
  }
  ordered <- if (is.null(roles$clock)) Filter(is_ordered, names(rules)) else roles$clock
  list(
    template = template,
    roles = roles,
    labels = labels,
    x = x,
    coordinates = unlist(coordinates, recursive = FALSE),
    ordered_by = utils::head(intersect(ordered, names(rules)), 1)
  )
}

#' One column's entry in `vary`, with its defaults
#' @param rule The entry.
#' @param name String: the column.
#' @param given Vector: the column at the start.
#' @noRd
check_rule <- function(rule, name, given) {
  where <- paste0("vary$", name)
  refuse <- function(...) abort("constraints", "In {ticked(where)}, ", ...)
  if (!is.list(rule) || !has_unique_names(rule)) {
    refuse("give a named list, such as `list(lower = 0, upper = 24)` or `list(values = 1:9)`.")
  }
  settings <- c("values", "lower", "upper", "gap", "same", "per", "fixed")
  check_known(names(rule), settings, where, "settings")
  if (is.null(rule[["values"]]) && !all(c("lower", "upper") %in% names(rule))) {
    refuse("give `values`, or both `lower` and `upper`.")
  }
  defaults <- list(lower = -Inf, upper = Inf, gap = 0, same = FALSE, per = "row")
  rule <- c(rule, defaults[setdiff(names(defaults), names(rule))])
  rule$per <- check_choice(rule$per, c("row", "arm"), paste0(where, "$per"))
  if (!is.character(rule$same)) {
    rule$same <- "arms"[check_flag(rule$same, paste0(where, "$same"))]
  }
  check_known(rule$same, c("arms", "endpoints"), paste0(where, "$same"), "choices")
  if (!is_number(rule$gap) || rule$gap < 0 || (rule$gap > 0 && rule$per == "arm")) {
    refuse("`gap` must be a number that is not negative, and needs `per = \"row\"`.")
  }
  is_text <- is.factor(given) || is.character(given) || is.logical(given)
  if (is_text) with_labels(rule, given, refuse) else with_numbers(rule, given, refuse)
}

#' A rule for a column of text, whose values become positions among its `labels`
#' @inheritParams check_rule
#' @param refuse Function that raises an error.
#' @noRd
with_labels <- function(rule, given, refuse) {
  rule$labels <- levels(given) %||% unique(given)
  rule$values <- sort(unique(match(rule[["values"]], rule$labels)), na.last = TRUE)
  if (!length(rule$values) || anyNA(rule$values) || rule$gap > 0) {
    refuse(
      "the column is not numeric, so it has no `gap` and needs `values` among its levels: ",
      ticked(rule$labels),
      "."
    )
  }
  replace(rule, c("lower", "upper"), list(-Inf, Inf))
}

#' A rule for a column of numbers
#' @inheritParams with_labels
#' @noRd
with_numbers <- function(rule, given, refuse) {
  values <- rule[["values"]]
  if (is.object(given) || !is.numeric(given)) {
    refuse("the column must hold plain numbers, without a class or a unit.")
  }
  if (!is.null(values) && !(is.numeric(values) && length(values) && all(is.finite(values)))) {
    refuse("`values` must be finite numbers.")
  }
  if (!is.numeric(rule$lower) || !is.numeric(rule$upper)) {
    refuse("`lower` and `upper` must be numbers.")
  }
  rule$values <- sort(unique(values))
  rule
}

#' What each row of the template is
#' @inheritParams new_design_space
#' @return List: for each row its `arm`, `endpoint` and `period`, its flags `is_observed` and
#'   `is_dose`, and the `earliest` and `latest` times of its period. Also the name of any `clock`.
#' @noRd
row_roles <- function(template, problem) {
  records <- problem$records
  rows <- problem$sheet$data$.row[records$row]
  is_given <- !is_added(records) & !(problem$plan$is_extra[records$row] %||% FALSE)
  flag <- function(is_so) template$.row %in% rows[is_so & is_given]
  roles <- list(
    arm = template$.arm,
    endpoint = record_endpoints(problem)[match(template$.row, rows)],
    period = template$.arm,
    is_observed = flag(records$observed),
    earliest = rep(-Inf, nrow(template)),
    latest = rep(Inf, nrow(template))
  )
  if (!has_clock(problem$model)) {
    return(roles)
  }
  roles$clock <- find_item(template, "TIME")
  roles$is_dose <- flag(gives_dose(problem))
  # A period ends at a reset, and where the next occasion begins.
  is_reset <- flag(records$events$reset)
  occasions <- template[c(".arm", intersect(nested_columns(problem$model), names(template)))]
  is_first <- is_reset | !duplicated(occasions)
  period <- as.integer(in_order(do.call(paste, c(occasions, list(cumsum(is_reset))))))
  firsts <- which(is_first)
  time <- suppressWarnings(as.double(as.character(template[[roles$clock]])))
  opens <- ifelse(duplicated(template$.arm)[firsts] & !roles$is_observed[firsts], time[firsts], NA)
  closes <- c(replace(opens, is_reset[firsts], NA)[-1], NA)
  roles$period <- period
  roles$earliest <- pmax(-Inf, opens[period], na.rm = TRUE)
  roles$latest <- pmin(Inf, closes[period], na.rm = TRUE)
  roles
}

#' Whether each row's value of a column may move: a time only observations, an amount only doses
#' @inheritParams check_rule
#' @param roles List from `row_roles()`.
#' @noRd
is_movable <- function(name, rule, roles) {
  if (is.null(roles$clock)) {
    roles$is_observed | rule$per == "arm"
  } else if (name == roles$clock) {
    roles$is_observed
  } else {
    roles$is_dose | !toupper(name) %in% amount_items
  }
}

#' A bound for each row of the template
#' @param side String: "lower" or "upper".
#' @inheritParams is_movable
#' @param moves Logical, from `is_movable()`.
#' @noRd
row_bounds <- function(side, name, rule, roles, moves) {
  given <- rule[[side]]
  of_arm <- function(moves) {
    if (length(given) %in% c(1, length(moves))) {
      return(rep_len(given, length(moves)))
    }
    if (length(given) != sum(moves)) {
      abort(
        "constraints",
        "`vary${name}${side}` has {length(given)} values, but an arm has ",
        "{counted(length(moves), 'row')}, of which {sum(moves)} can move. Give one, or one per row."
      )
    }
    replace(rep(NA_real_, length(moves)), moves, given)
  }
  unsplit(lapply(split(moves, roles$arm), of_arm), roles$arm)
}

#' For each row, a label that the rows of one coordinate share
#' @inheritParams row_bounds
#' @param start Numbers: the column at the start.
#' @noRd
coordinate_labels <- function(name, rule, start, roles, moves) {
  number <- function(...) stats::ave(seq_along(start), ..., FUN = seq_along)
  label <- if (rule$per == "arm") {
    rep(1, length(start))
  } else if ("endpoints" %in% rule$same) {
    ties <- paste(roles$period, start, number(roles$period, roles$endpoint, start, moves), moves)
    first <- match(ties, ties)
    number(roles$arm, moves, duplicated(ties))[first]
  } else {
    number(roles$arm, moves)
  }
  if (!"arms" %in% rule$same) {
    return(paste(roles$arm, label))
  }
  counts <- tapply(label[moves], roles$arm[moves], max)
  if (any(counts != counts[[1]])) {
    abort(
      "constraints",
      "`vary${name}$same` needs as many rows to move in each arm, ",
      "but there are {enumerate(counts)}."
    )
  }
  label
}

#' The coordinates of one column
#' @inheritParams coordinate_labels
#' @noRd
column_coordinates <- function(name, rule, start, roles) {
  moves <- is_movable(name, rule, roles)
  lower <- row_bounds("lower", name, rule, roles, moves)
  upper <- row_bounds("upper", name, rule, roles, moves)
  if (identical(name, roles$clock)) {
    lower <- pmax(lower, roles$earliest)
    upper <- pmin(upper, roles$latest)
  }
  place <- sequence(tabulate(roles$arm))
  fixed <- rule[["fixed"]]
  if (length(fixed) && !(is.numeric(fixed) && all(fixed %in% place))) {
    abort("constraints", "`vary${name}$fixed` must be numbers of an arm's rows, 1 to {max(place)}.")
  }
  is_free <- moves & !place %in% fixed & !is.na(lower) & !is.na(upper)
  if (!any(is_free)) {
    abort("constraints", "`vary${name}` leaves no row whose {ticked(name)} can move.")
  }
  labels <- coordinate_labels(name, rule, start, roles, is_free)
  lapply(unname(split(which(is_free), in_order(labels[is_free]))), function(rows) {
    ends <- c(max(lower[rows]), min(upper[rows]))
    values <- rule$values[rule$values >= ends[[1]] & rule$values <= ends[[2]]]
    is_possible <- if (is.null(values)) all(is.finite(ends)) && diff(ends) >= 0 else length(values)
    if (!is_possible) {
      abort(
        "constraints",
        "`vary${name}` allows no value in row {place[[rows[[1]]]]} ",
        "of arm {roles$arm[[rows[[1]]]]}: ",
        "it must be finite, from {ends[[1]]} to {ends[[2]]}",
        if (!is.null(values)) ", and one of `values`",
        "."
      )
    }
    ends <- range(values %||% ends)
    is_rival <- moves & !is.na(start) & roles$period %in% roles$period[rows] & rule$per == "row"
    list(
      column = name,
      rows = rows,
      lower = ends[[1]],
      upper = ends[[2]],
      values = values,
      gap = rule$gap,
      rivals = setdiff(which(is_rival), rows),
      is_by_row = rule$per == "row" && is.null(rule[["labels"]])
    )
  })
}
