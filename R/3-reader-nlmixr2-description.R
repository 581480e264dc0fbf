# Completing the description of an nlmixr2 model: its source, and its rules for data.

#' The parts of a model, completed with what only this language has
#' @param parts List whose graph numbers the etas after the structural parameters.
#' @param facts List from `read_model_block()`; with the `initial` values and the `labels` of
#'   `ini()`, its `etas` in order, the `references` and the `code`.
#' @noRd
nlmixr2_parts <- function(parts, facts) {
  parts <- with_leaf_effects(parts, facts$initial, facts$labels, facts$etas, facts$references)
  parts$statements["individual"] <- list(as.list(facts$static))
  parts$data_rules <- nlmixr2_data_rules(facts, symbol_names(parts))
  parts$source <- structure(list(code = facts$code), class = "latentfim_nlmixr2_source")
  parts
}

#' How nlmixr2 reads data. ?`latentfim-nlmixr2` gives these rules in words.
#' @inheritParams nlmixr2_parts
#' @param symbols Character: the columns that the statements read.
#' @noRd
nlmixr2_data_rules <- function(facts, symbols) {
  sole_endpoint <- if (length(facts$endpoints) == 1) setdiff(facts$endpoints, symbols)
  new_data_rules(
    column_case = "any",
    group = "ID",
    censored = "CENS",
    response_columns = c("DV", setdiff("Y", toupper(symbols)), sole_endpoint),
    endpoint_columns = c("DVID", "CMT", "YTYPE"),
    time_names = "t",
    wide_endpoints = TRUE,
    endpoint_numbers = facts$compartments,
    missing_covariates = "fill",
    carry = "forward",
    backward_columns = as.character(facts$nocb),
    backward_states = as.character(facts$closed),
    unknown_steady_state = "ignore",
    evid_advice = c(
      `7` = "For `transit()`, give such a dose `EVID` 1 and its compartment a bioavailability of 0."
    ),
    ties = "dose first",
    additional_doses = "rows",
    unread_items = c("ADM", "TINF"),
    aliases = c(VALUE = "AMT", STATE = "CMT", VAR = "CMT", YTYPE = "CMT", METHOD = "EVID"),
    duration_item = "reserved",
    turned_off = "initial",
    limit = "truncation",
    objective_scale = "response",
    program = "nlmixr2",
    wording = nlmixr2_wording(facts$unsure)
  )
}

#' The phrases of messages that must speak nlmixr2's language
#' @param unsure Character: the names that may be read without a value.
#' @noRd
nlmixr2_wording <- function(unsure) {
  list(
    compartments = "`linCmt()`",
    symbol = "the model uses it, and `ini()` does not give it",
    combined_error = "`add()` with `prop()`",
    fixed_floor = "`add()` with `prop()`, and `fix()` the additive part",
    censoring = "mark them in a column `CENS`",
    endpoints = "a line with `~`",
    statements = "`model()`",
    range = "bounds in `ini()`",
    unassigned = if (length(unsure)) paste0(" ", describe_unsure(unsure))
  )
}
