# Reading and changing a plan within a design's space (7-method-design-space.R), and its rows of
# data.

#' A coordinate's value in a plan
#' @param plan,coordinate Lists, as above.
#' @noRd
value_of <- function(plan, coordinate) unname(plan$x[coordinate$rows[[1]], coordinate$column])

#' A plan with another value of one coordinate
#' @param value Number.
#' @inheritParams value_of
#' @noRd
with_value <- function(value, plan, coordinate) {
  plan$x[coordinate$rows, coordinate$column] <- value
  plan
}

#' The nearest values that a coordinate's range or list has
#' @param wanted Numbers.
#' @inheritParams value_of
#' @noRd
nearest_values <- function(wanted, coordinate) {
  values <- coordinate$values
  if (is.null(values)) {
    return(pmin(pmax(wanted, coordinate$lower), coordinate$upper))
  }
  values[findInterval(wanted, values[-1] - diff(values) / 2) + 1]
}

#' The distinct values near those `wanted` that a coordinate may take beside the rest of a plan
#' @inheritParams nearest_values
#' @inheritParams value_of
#' @noRd
allowed_values <- function(wanted, plan, coordinate) {
  values <- unique(nearest_values(wanted, coordinate))
  distances <- abs(outer(values, plan$x[coordinate$rivals, coordinate$column], "-"))
  values[rowSums(distances < coordinate$gap * (1 - 1e-9), na.rm = TRUE) == 0]
}

#' The values that lie just a gap away from a coordinate's rivals. Without a gap they are
#' replicates.
#' @inheritParams value_of
#' @noRd
adjacent_values <- function(plan, coordinate) {
  rivals <- plan$x[coordinate$rivals, coordinate$column]
  rivals <- rivals[!is.na(rivals)]
  unique(c(rivals - coordinate$gap, rivals + coordinate$gap))
}

#' A plan within the constraints, near the start if possible and else packed from below
#' @param space List from `new_design_space()`.
#' @param sizes Numbers.
#' @noRd
feasible_plan <- function(space, sizes) {
  start <- list(x = space$x, sizes = sizes)
  place_all <- function(coordinates, wanted) {
    plan <- Reduce(function(plan, coordinate) with_value(NA, plan, coordinate), coordinates, start)
    for (coordinate in coordinates) {
      target <- c(stats::na.omit(wanted(coordinate)), coordinate$lower)[[1]]
      options <- coordinate$values %||% c(target, adjacent_values(plan, coordinate))
      options <- allowed_values(options, plan, coordinate)
      if (!length(options)) {
        return(list(refused = coordinate))
      }
      plan <- with_value(options[[which.min(abs(options - target))]], plan, coordinate)
    }
    plan
  }
  plan <- place_all(space$coordinates, function(coordinate) value_of(start, coordinate))
  if (!is.null(plan$refused)) {
    ends <- lapply(c("upper", "lower"), function(end) vapply(space$coordinates, `[[`, 0, end))
    plan <- place_all(space$coordinates[do.call(order, ends)], function(coordinate) NA)
  }
  if (!is.null(plan$refused)) {
    abort(
      "constraints",
      "`vary${plan$refused$column}$gap` is {plan$refused$gap}, but the rows of arm ",
      "{space$roles$arm[[plan$refused$rows[[1]]]]} cannot lie that far apart ",
      "among the values allowed."
    )
  }
  plan
}

#' Some arms of some plans, stacked
#' @inheritParams feasible_plan
#' @param plans List of plans.
#' @param arms Integer: an arm for each plan.
#' @noRd
planned_rows <- function(space, plans, arms) {
  rows <- split(seq_along(space$roles$arm), space$roles$arm)[arms]
  x <- do.call(rbind, Map(function(plan, rows) plan$x[rows, , drop = FALSE], plans, rows))
  number <- rep(seq_along(rows), lengths(rows))
  rows <- unlist(rows, use.names = FALSE)
  keys <- lapply(space$ordered_by, function(name) x[, name])
  sorted <- do.call(order, c(list(number), if (length(keys)) list(space$roles$period[rows]), keys))
  data <- space$template[rows[sorted], , drop = FALSE]
  for (name in colnames(x)) {
    data[[name]][] <- space$labels[[name]][x[sorted, name]] %||% x[sorted, name]
  }
  data$.arm <- number
  data
}

#' A plan's arms, stacked
#' @inheritParams feasible_plan
#' @inheritParams value_of
#' @noRd
plan_rows <- function(space, plan) {
  planned_rows(space, rep(list(plan), length(plan$sizes)), seq_along(plan$sizes))
}

#' A row for each coordinate and arm, which names them
#' @inheritParams feasible_plan
#' @param coordinates List.
#' @param columns Named list: further columns, with a value for each coordinate.
#' @noRd
coordinate_table <- function(space, coordinates, columns) {
  arms <- lapply(coordinates, function(coordinate) unique(space$roles$arm[coordinate$rows]))
  columns <- c(list(column = vapply(coordinates, `[[`, "", "column")), columns)
  table <- data.frame(arm = as.integer(unlist(arms)), lapply(columns, rep, lengths(arms)))
  `rownames<-`(table[order(table$arm, table$column, table$value), ], NULL)
}
