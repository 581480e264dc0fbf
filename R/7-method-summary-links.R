# Showing a model from nlmixr2's language, and its fit, in that model's own terms.

#' The lines of such a model's `model()` block
#' @inheritParams is_nlmixr2
#' @noRd
describe_code <- function(model) {
  unlist(lapply(model$nlmixr2$code, deparse, width.cutoff = 100))
}

#' The population values with their labels, and back-transformed with 95% intervals
#' @param fit A `latentfim_fit`.
#' @return NULL, or a data frame.
#' @noRd
back_transformed <- function(fit) {
  own <- fit$model[["nlmixr2"]]
  plain <- (fit$parameters[["plain"]] %||% fit$parameters$term)[fit$parameters$free]
  is_shown <- plain %in% names(own$labels)
  if (!any(is_shown)) {
    return(NULL)
  }
  limits <- quietly(stats::confint(fit, type = "observed"))
  values <- unname(cbind(fit$coefficients, limits)[is_shown, , drop = FALSE])
  plain <- plain[is_shown]
  references <- own$references
  for (k in which(plain %in% intersect(names(references$links), references$added))) {
    range <- references$ranges[[plain[[k]]]]
    back <- range[[1]] +
      range[[2]] * scale_functions(references$links[[plain[[k]]]])$from(values[k, ])
    values[k, ] <- back[if (range[[2]] < 0) c(1, 3, 2) else 1:3]
  }
  data.frame(
    term = names(fit$coefficients)[is_shown],
    estimate = values[, 1],
    conf.low = values[, 2],
    conf.high = values[, 3],
    label = unname(own$labels[plain])
  )
}

#' The lines that show the table of `back_transformed()`
#' @param table NULL, or a data frame.
#' @param digits Number.
#' @noRd
describe_back_transformed <- function(table, digits) {
  if (NROW(table)) {
    shown <- lapply(table[c("estimate", "conf.low", "conf.high")], significant, digits)
    limits <- paste0("(", shown$conf.low, ", ", shown$conf.high, ")")
    lines <- paste(
      format(table$term),
      format(shown$estimate, justify = "right"),
      format(limits),
      table$label
    )
    c(
      "Back-transformed, with 95% intervals from the observed information:",
      paste0("  ", trimws(lines, "right")),
      ""
    )
  }
}

#' The transform on which each random effect acts, and its parameter's typical value
#' @inheritParams is_nlmixr2
#' @param effects Character.
#' @param theta Named numbers: one class's values.
#' @return List: `transform` and `typical`.
#' @noRd
effect_scales <- function(model, effects, theta) {
  scales <- list(transform = model$transform[effects], typical = theta[effects])
  references <- model[["nlmixr2"]]$references
  for (k in which(effects %in% names(references$owners))) {
    owner <- references$owners[[effects[[k]]]]
    if (references$ranges[[owner]][[1]] == 0) {
      scales$transform[[k]] <- references$links[[owner]]
      scales$typical[[k]] <- scale_functions(references$links[[owner]])$from(theta[[owner]])
    }
  }
  scales
}

#' Each subject's values of the names that a model derives from its parameters, at its first sample
#' @inheritParams back_transformed
#' @param values Data frame: the subjects' values of the thetas and etas.
#' @param data Data frame with a row per subject.
#' @noRd
derived_individuals <- function(fit, values, data) {
  statements <- fit$model$nlmixr2$static
  known <- names(values)
  for (statement in statements) {
    known <- union(known, if (any(all.vars(statement) %in% known)) assigned_names(statement))
  }
  wanted <- intersect(unlist(lapply(statements, assigned_names)), known)
  wanted <- wanted[make.names(wanted) == wanted]
  for (name in setdiff(unlist(lapply(statements, all.vars)), names(values))) {
    column <- first_column(data, name)
    values[[name]] <- if (is.null(column)) NA else as.vector(data[[column]])
  }
  home <- found_environment(fit$model$found, asNamespace("stats"))
  run <- function(rows) {
    scope <- list2env(lapply(values, `[`, rows), parent = home)
    for (statement in statements) {
      is_unknown <- callee(statement) == "if" && is.na(eval(statement[[2]], scope))
      if (!is_unknown) eval(statement, scope)
    }
    list2DF(lapply(mget(wanted, scope), rep_len, length(rows)))
  }
  has_branches <- "if" %in% unlist(lapply(statements, all.names))
  rows <- seq_len(nrow(values))
  if (!length(wanted)) {
    return(values[names(fit$model$start)])
  }
  if (has_branches || length(fit$model$found)) do.call(rbind, lapply(rows, run)) else run(rows)
}
