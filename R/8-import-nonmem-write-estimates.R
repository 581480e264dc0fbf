# The .ext, .phi and .cov files of a fit.

#' What is written of a fit of a run
#' @param fit A `latentfim_mixed_fit` with a `run`.
#' @return List: the `fit`, its `problem` and its `data`; the `estimates` of all the .ext file's
#'   parameters, whether each `is_fixed`, and their `covariance`; the matrix `omega`; the
#'   `objective`; the `subjects` from `subject_objectives()`; each row's `individual`; and the
#'   `individuals`.
#' @noRd
fitted_state <- function(fit) {
  parameters <- stream_parameters(fit$run$stream, all = TRUE)
  names <- parameters$name
  values <- c(fit$theta, stats::setNames(parameters$value, names))
  estimated <- vcov(fit)
  at <- match(names, rownames(estimated))
  state <- list(
    fit = fit,
    problem = problem_of(fit),
    data = run_items(fit),
    estimates = stats::setNames(values[parameters$same], names),
    is_fixed = is.na(at),
    covariance = `dimnames<-`(estimated[at, at, drop = FALSE], list(names, names)),
    objective = nonmem_objective(fit),
    subjects = subject_objectives(fit, "exact", covariances = TRUE)
  )
  etas <- seq_len(eta_count(fit$run$stream))
  omega <- state$estimates[outer(etas, etas, entry_name, name = "OMEGA")]
  state$omega <- matrix(omega, length(etas), length(etas), dimnames = rep(list(eta_names(etas)), 2))
  state$individual <- cumsum(is_first_record(state$data))
  state$individuals <- fitted_individuals(state)
  state
}

#' Each of NONMEM's individuals with the stream's etas
#'
#' An eta on which the individual's data do not depend keeps its mean and variance.
#' @param state List from `fitted_state()`.
#' @return List: a matrix of `etas`, a list of their `covariances`, and the `objectives`.
#' @noRd
fitted_individuals <- function(state) {
  records <- state$problem$records
  firsts <- match(unique(state$individual), state$individual[records$row])
  subjects <- records$subject[firsts]
  labels <- eta_labels(state, firsts)
  each <- function(k) {
    modes <- state$subjects$modes[subjects[[k]]][[1]]
    at <- match(labels[k, ], names(modes))
    is_found <- !is.na(at)
    covariance <- state$omega * outer(!is_found, !is_found)
    etas <- numeric(length(at))
    if (any(is_found)) {
      etas[is_found] <- modes[at[is_found]]
      found <- state$subjects$covariances[[subjects[[k]]]]
      covariance[is_found, is_found] <- found[at[is_found], at[is_found]]
    }
    list(etas = etas, covariance = covariance)
  }
  found <- lapply(seq_along(firsts), each)
  shares <- state$subjects$objectives[subjects] / tabulate(subjects)[subjects]
  list(
    etas = `colnames<-`(do.call(rbind, lapply(found, `[[`, "etas")), colnames(state$omega)),
    covariances = lapply(found, `[[`, "covariance"),
    objectives = replace(shares, is.na(shares), 0)
  )
}

#' The label that `effect_labels()` gives each eta of each individual
#'
#' The etas of a SAME block are the first block's effects in the occasion of the block's number.
#' @inheritParams fitted_individuals
#' @param firsts Integer: a record of each individual.
#' @return Character matrix with a row per individual.
#' @noRd
eta_labels <- function(state, firsts) {
  effects <- state$fit$model$effects
  blocks <- read_covariance_blocks(state$fit$run$stream, "OMEGA")
  same <- vapply(blocks, `[[`, 1, "same")
  indices <- lapply(blocks, `[[`, "index")
  copies <- rep(stats::ave(same, same, FUN = seq_along), lengths(indices))
  label <- function(own, first, copy) {
    name <- if (own %in% effects$name) own else first
    column <- effects$level[match(name, effects$name)]
    if (column %in% c("", NA)) {
      return(rep(own, length(firsts)))
    }
    level <- state$problem$units$nested[[column]]
    groups <- as.double(level$label[level$record[firsts]])
    if (startsWith(column, ".occasion")) {
      groups <- groups - groups %% limits$stream_values + copy
    }
    paste0(name, "[", label_subjects(groups), "]")
  }
  labels <- Map(label, eta_names(unlist(indices)), eta_names(unlist(indices[same])), copies)
  matrix(as.character(unlist(labels)), length(firsts))
}

#' The numbers of a stream's estimation steps. Other tools expect results for each.
#' @param stream List from `split_stream()`.
#' @noRd
step_numbers <- function(stream) seq_len(max(length(records_named(stream, "ESTIMATION")), 1))

#' The lines of the .ext, .phi and .cov files; NULL for the last if there is no covariance
#' @inheritParams fitted_individuals
#' @noRd
estimate_files <- function(state) {
  titled <- function(lines, goal = "") {
    titles <- sprintf(
      "TABLE NO.%6d: %s: %sProblem=1 Subproblem=0 %s",
      step_numbers(state$fit$run$stream),
      written_title,
      goal,
      "Superproblem1=0 Iteration1=0 Superproblem2=0 Iteration2=0"
    )
    unlist(lapply(titles, c, lines))
  }
  covariance <- replace(state$covariance, is.na(state$covariance), 0)
  list(
    titled(ext_lines(state), "Goal Function=MINIMUM VALUE OF OBJECTIVE FUNCTION: "),
    titled(phi_lines(state)),
    if (any(covariance != 0)) {
      titled(result_lines(list(NAME = sprintf("%-12s", rownames(covariance))), covariance))
    }
  )
}

#' The lines of a table of results
#' @param keys Named list of the first columns, as text.
#' @param values Matrix with column names.
#' @noRd
result_lines <- function(keys, values) {
  header <- c(sprintf(" %-12s", names(keys)), sprintf(" %-22s", colnames(values)))
  cells <- c(
    lapply(keys, sprintf, fmt = " %12s"),
    lapply(matrix_columns(values), sprintf, fmt = " %22.14E")
  )
  c(trimws(paste(header, collapse = ""), "right"), do.call(paste0, unname(cells)))
}

#' The table of an .ext file
#' @inheritParams fitted_individuals
#' @noRd
ext_lines <- function(state) {
  scaled <- as_deviations(state$estimates)
  known <- replace(state$covariance, is.na(state$covariance), 0)
  marked <- function(variances) {
    replace(sqrt(pmax(variances, 0)), is.na(diag(state$covariance)) | !is.finite(variances), 1e10)
  }
  rows <- rbind(
    estimates = state$estimates,
    errors = marked(diag(known)),
    scaled = scaled$values,
    scaled_errors = marked(rowSums(scaled$slopes %*% known * scaled$slopes)),
    is_fixed = state$is_fixed
  )
  if (all(known == 0)) {
    rows <- rows[!endsWith(rownames(rows), "errors"), , drop = FALSE]
  }
  rows <- cbind(rows, OBJ = state$objective * (rownames(rows) == "estimates"))
  iterations <- sprintf("%.0f", c(0, ext_rows[rownames(rows)]))
  result_lines(list(ITERATION = iterations), rbind(rows[1, ], rows))
}

#' OMEGA and SIGMA as standard deviations and correlations, with zeros for the thetas
#' @param estimates Named numbers: all the .ext file's parameters.
#' @return List: the `values`, and their `slopes` in the estimates, a row for each.
#' @noRd
as_deviations <- function(estimates) {
  names <- names(estimates)
  of_row <- match(sub("[(](.*),.*", "(\\1,\\1)", names), names)
  of_column <- match(sub("[(].*,(.*)[)]", "(\\1,\\1)", names), names)
  values <- 0 * estimates
  slopes <- diag(0, length(names))
  for (k in which(!startsWith(names, "THETA") & estimates[of_row] * estimates[of_column] > 0)) {
    variances <- c(of_row[[k]], of_column[[k]])
    scale <- sqrt(prod(estimates[variances]))
    if (of_row[[k]] == k) {
      values[[k]] <- sqrt(estimates[[k]])
      slopes[k, k] <- 0.5 / values[[k]]
    } else {
      values[[k]] <- estimates[[k]] / scale
      slopes[k, c(k, variances)] <- c(1 / scale, -0.5 * values[[k]] / estimates[variances])
    }
  }
  list(values = values, slopes = slopes)
}

#' The table of a .phi file
#' @inheritParams fitted_individuals
#' @noRd
phi_lines <- function(state) {
  individuals <- state$individuals
  # The lower triangle by rows is the upper one by columns.
  triangles <- lapply(individuals$covariances, `[`, upper.tri(state$omega, diag = TRUE))
  triangles <- `colnames<-`(do.call(rbind, triangles), triangle_names("ETC", ncol(state$omega)))
  numbers <- seq_along(individuals$objectives)
  ids <- state$data[["ID"]][is_first_record(state$data)] %||% numbers
  keys <- list(SUBJECT_NO = as.character(numbers), ID = sprintf("%.15g", ids))
  result_lines(keys, cbind(individuals$etas, triangles, OBJ = individuals$objectives))
}
